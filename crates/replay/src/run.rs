//! One gateway, with one set of settings, that the capture's links go through.

use std::sync::Arc;

use hitgate_core::cache::{Concurrency, LinkEvent};
use hitgate_core::downloads;
use hitgate_core::downloads::catalog::Catalog;
use hitgate_core::gateway::{CoreSettings, Gateway, Intercepted};
use hitgate_core::metrics::Registry;
use hitgate_core::recall::Recall;
use hitgate_core::time::Time;

use super::recorder::Recorder;
use super::transfers::SimulatedStore;

pub(super) struct Run {
    pub(super) intercept: Intercepted,
    pub(super) gateway: Arc<Gateway>,
    pub(super) recorder: Recorder,
    /// Only the runs that differ in what they are handed have a store, as the cache's settings do not bear on it.
    pub(super) store: Option<SimulatedStore>,
    peak_cache_bytes: usize,
}

/// What the cache and the store did in one run.
pub struct RunResult {
    pub gateway: Arc<Gateway>,
    pub peak_cache_bytes: usize,
    pub recall: Recall,
    /// What a store would have made of the downloads.
    pub downloads: downloads::Metrics,
}

impl Run {
    pub(super) fn new(settings: &CoreSettings) -> Self {
        Self {
            intercept: settings.intercept.clone(),
            gateway: settings.gateway(Concurrency::One, &Registry::default()),
            recorder: Recorder::default(),
            store: None,
            peak_cache_bytes: 0,
        }
    }

    pub(super) fn with_store(settings: &CoreSettings) -> Self {
        let (run, metrics) = (Self::new(settings), downloads::Metrics::new(&Registry::default()));
        let catalog = Catalog::new(settings.downloads.max_size, run.gateway.cache.policy.clone(), &metrics);
        Self { store: Some(SimulatedStore { catalog, metrics }), ..run }
    }

    /// The work that a daemon does once a second.
    pub(super) fn tick(&mut self, now: Time) -> Vec<LinkEvent> {
        self.peak_cache_bytes = self.peak_cache_bytes.max(self.gateway.cache.bytes());
        self.gateway.cache.expire(now)
    }

    pub(super) fn finish(self) -> RunResult {
        self.gateway.cache.measure();
        RunResult {
            peak_cache_bytes: self.peak_cache_bytes.max(self.gateway.cache.bytes()),
            gateway: self.gateway,
            recall: self.recorder.recall_tracker.recall,
            downloads: self
                .store
                .map_or_else(|| downloads::Metrics::new(&Registry::default()), |store| store.metrics),
        }
    }
}

impl RunResult {
    /// The bytes on the wire that the query cache kept off the uplink.
    pub fn link_saved_bytes(&self) -> u64 {
        self.gateway.metrics.uplink_saved_bytes.total()
    }

    /// The bytes of files that a store would have served.
    pub fn store_saved_bytes(&self) -> u64 {
        let bytes = &self.downloads.bytes;
        bytes[downloads::Outcome::Hit].get() + bytes[downloads::Outcome::Revalidated].get()
    }
}

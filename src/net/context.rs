//! What all connections share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use hitgate_core::cache;
use hitgate_core::gateway::Gateway;
use hitgate_core::metrics::Registry;
use hitgate_core::recall::{Recall, RecallTracker};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

use super::admission::Admission;
use super::metrics::{Failure, Metrics, Observed};
use super::{InterceptSettings, LinkSettings};
use crate::cluster::Cluster;
use crate::downloads::Downloads;
use crate::local::LocalCaches;
use crate::runtime::decisions::Decisions;
use crate::runtime::{Health, LinkBus};
use crate::sys::Clock;

pub(crate) struct NetContext {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) downloads: Option<Downloads>,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) bus: Arc<LinkBus>,
    pub(crate) decisions: Decisions,
    pub(crate) health: Health,
    pub(crate) clock: Clock,
    pub(super) intercept: InterceptSettings,
    pub(super) links: ArcSwap<LinkSettings>,
    pub(super) admission: Arc<Admission>,
    /// Only while the daemon observes.
    pub(super) recall_tracker: Option<Mutex<RecallTracker>>,
    pub(super) metrics: Metrics,
}

impl NetContext {
    pub(super) fn new(
        intercept: InterceptSettings,
        links: LinkSettings,
        LocalCaches { gateway, downloads, bus, clock }: LocalCaches,
        cluster: Option<Arc<Cluster>>,
        registry: &Registry,
    ) -> Arc<Self> {
        let metrics = Metrics::new(registry);
        let ctx = Self {
            admission: Admission::new(metrics.open_links.clone()),
            recall_tracker: (gateway.cache.settings().mode == cache::Mode::Observe)
                .then(|| Mutex::new(RecallTracker::default())),
            cluster,
            bus,
            decisions: Decisions::new(),
            health: Health::new(registry),
            links: ArcSwap::default(),
            clock,
            intercept,
            gateway,
            downloads,
            metrics,
        };
        ctx.reload(links);
        Arc::new(ctx)
    }

    /// Raises the limit on open files as far as it goes. Links past a lower limit stay open.
    pub(crate) fn reload(&self, links: LinkSettings) {
        let hard = getrlimit(Resource::Nofile).maximum;
        // If this fails, the limit is read back as it was.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let (fit, wanted) = (links.links_that_fit(files, self.downloads.is_some()), links.max_total);
        if fit < wanted {
            warn!(
                "the limit of {files} open files allows {fit} links, not max_total = {wanted}; raise it with `ulimit -n`"
            );
        }
        self.admission.set_limits(fit, links.max_per_address);
        self.admission.memory.set_limit(links.max_memory());
        self.links.store(Arc::new(links));
    }

    /// The bytes that count against `max_memory` under `[links]`.
    pub(crate) fn link_memory(&self) -> usize {
        self.admission.memory.used()
    }

    pub(crate) fn open_links(&self) -> usize {
        self.admission.open_links()
    }

    pub(crate) fn recall(&self) -> Option<Recall> {
        self.recall_tracker.as_ref().map(|recall_tracker| recall_tracker.lock().recall)
    }

    /// Brings the metrics up to date that are not counted as things happen.
    pub(crate) fn measure(&self) {
        self.gateway.cache.measure();
        self.metrics.link_memory.set(self.link_memory() as i64);
        if let Some(recall_tracker) = self.recall_tracker.as_ref().map(Mutex::lock) {
            for (kind, results) in [
                (Observed::Captured, recall_tracker.recall.captured),
                (Observed::Served, recall_tracker.recall.served),
            ] {
                let counter = &self.metrics.observed_results[kind];
                counter.inc_by(results - counter.get());
            }
        }
    }

    pub(super) fn fail(&self, failure: Failure) {
        debug!(%failure, "link failed");
        self.metrics.failures[failure].inc();
    }
}

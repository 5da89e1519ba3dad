//! What all connections share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use hitgate_core::cache;
use hitgate_core::gateway::Gateway;
use hitgate_core::recall::{KeptBack, Recall};
use hitgate_core::tally::Tally;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

use super::admission::Admission;
use super::figures::{Failure, Figures, Observed};
use super::{InterceptSettings, LinkSettings};
use crate::cluster::Cluster;
use crate::downloads::Downloads;
use crate::local::LocalCaches;
use crate::runtime::decisions::Decisions;
use crate::runtime::{Health, LinkBus};
use crate::sys::Clock;

pub(crate) struct Switchboard {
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
    pub(super) kept_back: Option<Mutex<KeptBack>>,
    pub(super) figures: Figures,
}

impl Switchboard {
    pub(super) fn new(
        intercept: InterceptSettings,
        links: LinkSettings,
        LocalCaches { gateway, downloads, bus, clock }: LocalCaches,
        cluster: Option<Arc<Cluster>>,
        tally: &Tally,
    ) -> Arc<Self> {
        let figures = Figures::new(tally);
        let board = Self {
            admission: Admission::new(figures.open_links.clone()),
            kept_back: (gateway.cache.settings().mode == cache::Mode::Observe)
                .then(|| Mutex::new(KeptBack::new())),
            cluster,
            bus,
            decisions: Decisions::new(),
            health: Health::new(tally),
            links: ArcSwap::default(),
            clock,
            intercept,
            gateway,
            downloads,
            figures,
        };
        board.adopt(links);
        Arc::new(board)
    }

    /// Raises the limit on open files as far as it goes. Links past a lower limit stay open.
    pub(crate) fn adopt(&self, links: LinkSettings) {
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
        self.links.store(Arc::new(links));
    }

    pub(crate) fn open_links(&self) -> usize {
        self.admission.open_links()
    }

    pub(crate) fn recall(&self) -> Option<Recall> {
        self.kept_back.as_ref().map(|kept_back| kept_back.lock().recall)
    }

    /// Brings the metrics up to date that are not counted as things happen.
    pub(crate) fn measure(&self) {
        self.gateway.cache.measure();
        if let Some(kept_back) = self.kept_back.as_ref().map(Mutex::lock) {
            for (kind, results) in
                [(Observed::Captured, kept_back.recall.captured), (Observed::Served, kept_back.recall.served)]
            {
                let counter = &self.figures.observed_results[kind];
                counter.inc_by(results - counter.get());
            }
        }
    }

    pub(super) fn fail(&self, failure: Failure) {
        debug!(%failure, "link failed");
        self.figures.failures[failure].inc();
    }
}

//! What all connections share.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use arc_swap::ArcSwap;
use hitgate_core::cache;
use hitgate_core::gateway::{Gateway, Intercepted};
use hitgate_core::metrics::Registry;
use hitgate_core::recall::Recall;
use hitgate_core::rewrite::RecentSet;
use hitgate_core::settings::Ports;
use ipnet::IpNet;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

use super::admission::Admission;
use super::backlog::Backlog;
use super::dial_log::DialLog;
use super::metrics::{Failure, Metrics, Observed};
use super::recall::SharedRecall;
use super::rules::TableReader;
use super::{InterceptSettings, LinkSettings, Mode};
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
    /// A reload changes its `ports` and `exclude`.
    pub(super) intercept: ArcSwap<InterceptSettings>,
    /// Reloads that wait for the kernel to be told. The lease drops these once it has.
    pub(super) awaiting_lease: Mutex<Vec<mpsc::Sender<()>>>,
    pub(super) table: TableReader,
    pub(super) dials: Mutex<DialLog>,
    /// The addresses that have answered a Gnutella greeting, or that a hit has named.
    pub(super) known_servents: RecentSet,
    pub(super) links: ArcSwap<LinkSettings>,
    pub(super) admission: Arc<Admission>,
    pub(super) backlog: Backlog,
    /// Only links that are observed feed it.
    pub(super) recall_tracker: SharedRecall,
    /// What the metrics have been told of the recall so far.
    measured_recall: Mutex<Recall>,
    pub(super) metrics: Metrics,
}

impl NetContext {
    pub(super) fn new(
        intercept: InterceptSettings,
        links: LinkSettings,
        LocalCaches { gateway, downloads, bus, clock }: LocalCaches,
        cluster: Option<Arc<Cluster>>,
        registry: &Registry,
    ) -> io::Result<Arc<Self>> {
        let metrics = Metrics::new(registry);
        let ctx = Self {
            admission: Admission::new(metrics.open_links.clone()),
            backlog: Backlog::new(),
            recall_tracker: SharedRecall::new(),
            measured_recall: Mutex::default(),
            awaiting_lease: Mutex::default(),
            table: TableReader::open()?,
            dials: Mutex::default(),
            known_servents: RecentSet::default(),
            cluster,
            bus,
            decisions: Decisions::new(),
            health: Health::new(registry),
            links: ArcSwap::default(),
            clock,
            intercept: ArcSwap::from_pointee(intercept),
            gateway,
            downloads,
            metrics,
        };
        ctx.reload(links);
        Ok(Arc::new(ctx))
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

    /// Applies `exclude` and perhaps `ports`, and blocks until the kernel has been told.
    pub(crate) fn reload_selection(&self, exclude: Vec<IpNet>, ports: Option<Ports>) {
        const TIMEOUT: Duration = Duration::from_secs(5);
        let old = self.intercept.load_full();
        let new = InterceptSettings {
            exclude,
            ports: Some(ports.unwrap_or_else(|| old.ports())),
            ..(*old).clone()
        };
        if new.intercepted() == old.intercepted() {
            return;
        }
        self.intercept.store(Arc::new(new));
        let (sender, told) = mpsc::channel();
        self.awaiting_lease.lock().push(sender);
        // If this times out, the daemon is stopping, or its next renewal applies the change.
        let _ = told.recv_timeout(TIMEOUT);
    }

    /// Whether new links are only observed.
    pub(crate) fn is_observing(&self) -> bool {
        self.gateway.cache.settings().mode == cache::Mode::Observe
    }

    /// Tells the cache that from now on, and no earlier, it is shown every announcement of out-of-band hits.
    pub(super) fn watch_datagrams(&self) {
        if self.intercept.load().mode == Mode::Takeover {
            self.gateway.cache.watch_datagrams(self.clock.now());
        }
    }

    /// What the daemon is handed now.
    pub(crate) fn intercepted(&self) -> Intercepted {
        self.intercept.load().intercepted()
    }

    pub(crate) fn open_links(&self) -> usize {
        self.admission.open_links()
    }

    pub(crate) fn recall(&self) -> Option<Recall> {
        self.is_observing().then(|| self.recall_tracker.total())
    }

    /// Brings the metrics up to date that are not counted as things happen.
    pub(crate) fn measure(&self) {
        self.gateway.cache.measure();
        self.metrics.link_memory.set(self.link_memory() as i64);
        let (mut measured, recall) = (self.measured_recall.lock(), self.recall_tracker.total());
        self.metrics.observed_results[Observed::Captured].inc_by(recall.captured - measured.captured);
        self.metrics.observed_results[Observed::Served].inc_by(recall.served - measured.served);
        *measured = recall;
    }

    pub(super) fn fail(&self, failure: Failure) {
        debug!(%failure, "link failed");
        self.metrics.failures[failure].inc();
    }
}

//! What all connections share, and an operator's handle on them.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::IntGauge;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{debug, warn};

use super::admission::Admission;
use super::figures::{Failure, Figures, Observed};
use super::post::Post;
use super::watch::LinkFacts;
use super::{InterceptSettings, LinkSettings};
use crate::cache::{self, Mail, Selection};
use crate::cluster::Cluster;
use crate::decisions::Decisions;
use crate::downloads::Downloads;
use crate::link::Gateway;
use crate::recall::{KeptBack, Recall};
use crate::tally::Tally;
use crate::time::Clock;
use crate::wire::Invalidation;

pub(crate) struct Switchboard {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) downloads: Option<Downloads>,
    /// Set before the first link, if at all.
    pub(crate) cluster: OnceLock<Arc<Cluster>>,
    pub(crate) decisions: Decisions,
    pub(crate) clock: Clock,
    pub(super) intercept: InterceptSettings,
    pub(super) links: ArcSwap<LinkSettings>,
    pub(super) admission: Arc<Admission>,
    pub(super) post: Post,
    /// Only while the daemon observes.
    pub(super) kept_back: Option<Mutex<KeptBack>>,
    pub(super) figures: Figures,
}

impl Switchboard {
    pub(super) fn new(
        intercept: InterceptSettings,
        links: LinkSettings,
        gateway: Arc<Gateway>,
        downloads: Option<Downloads>,
        clock: Clock,
        tally: &Tally,
    ) -> Arc<Self> {
        let figures = Figures::new(tally);
        let board = Self {
            admission: Admission::new(figures.open_links.clone()),
            post: Post::default(),
            kept_back: (gateway.cache.settings().mode == cache::Mode::Observe)
                .then(|| Mutex::new(KeptBack::new())),
            cluster: OnceLock::new(),
            decisions: Decisions::new(),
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

    /// 1 while the rules are in place.
    pub(crate) fn intercepting(&self) -> IntGauge {
        self.figures.intercepting.clone()
    }

    pub(crate) fn open_links(&self) -> i64 {
        self.figures.open_links.get()
    }

    pub(crate) fn link_facts(&self) -> Vec<Arc<LinkFacts>> {
        self.post.addressees()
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

    pub(crate) fn send(&self, mail: Vec<Mail>) {
        for (link, hit) in self.post.send(mail) {
            self.gateway.figures.undelivered_hits.inc_by(hit.askers.len() as u64);
            self.post.send(self.gateway.cache.on_undelivered(link, &hit));
        }
    }

    /// Purges the whole cluster. Returns the numbers of entries and of downloads dropped here. It blocks.
    pub(crate) fn purge(&self, selection: Selection<'_>) -> (usize, usize) {
        let here = || self.purge_here(selection);
        self.cluster.get().map_or_else(here, |cluster| cluster.order(selection, here))
    }

    /// The same for a notice.
    pub(crate) fn invalidate(&self, notice: &Invalidation<'_>) -> (usize, usize) {
        let dropped = self.invalidate_here(notice);
        self.cluster.get().into_iter().for_each(|cluster| cluster.announce(notice));
        dropped
    }

    /// A purge may have been missed, so no file is served by its name before its origin is asked.
    pub(crate) fn doubt_downloads(&self) {
        self.downloads.iter().for_each(Downloads::doubt_names);
    }

    pub(crate) fn purge_here(&self, selection: Selection<'_>) -> (usize, usize) {
        if let (Some(cluster), Some(downloads)) = (self.cluster.get(), &self.downloads) {
            let hashes = downloads.hashes_behind(selection);
            let dropped = self.drop_selected(selection);
            for by_hash in hashes.into_iter().map(Selection::Hash) {
                cluster.order(by_hash, || self.drop_selected(by_hash));
            }
            return dropped;
        }
        self.drop_selected(selection)
    }

    fn drop_selected(&self, selection: Selection<'_>) -> (usize, usize) {
        (
            self.gateway.cache.purge_selected(selection),
            self.downloads.as_ref().map_or(0, |downloads| downloads.purge_selected(selection)),
        )
    }

    pub(crate) fn invalidate_here(&self, notice: &Invalidation<'_>) -> (usize, usize) {
        let (entries, mail) = self.gateway.cache.on_invalidation(self.clock.now(), notice);
        self.send(mail);
        (entries, self.downloads.as_ref().map_or(0, |downloads| downloads.purge(notice)))
    }

    pub(super) fn fail(&self, failure: Failure) {
        debug!(%failure, "link failed");
        self.figures.failures[failure].inc();
    }
}

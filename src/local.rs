//! This gateway's query cache and download store, as one thing that can be purged.

use std::collections::BTreeSet;
use std::sync::Arc;

use hitgate_core::cache::PurgeFilter;
use hitgate_core::gateway::Gateway;
use hitgate_wire::{Invalidation, Sha1};

use crate::downloads::Downloads;
use crate::runtime::LinkBus;
use crate::sys::Clock;

/// Nothing here tells other gateways. In a cluster, an operator's purge goes through `Cluster`.
#[derive(Clone)]
pub(crate) struct LocalCaches {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) downloads: Option<Downloads>,
    pub(crate) bus: Arc<LinkBus>,
    pub(crate) clock: Clock,
}

/// How much a purge dropped on this gateway.
#[derive(Clone, Copy, Default)]
pub(crate) struct Purged {
    pub(crate) entries: usize,
    pub(crate) downloads: usize,
}

impl LocalCaches {
    /// It looks at every entry, and blocks meanwhile.
    pub(crate) fn purge(&self, filter: PurgeFilter<'_>) -> Purged {
        Purged {
            entries: self.gateway.cache.purge_matching(filter),
            downloads: self.downloads.as_ref().map_or(0, |downloads| downloads.purge_matching(filter)),
        }
    }

    /// The files that a purge of `filter` would drop here, and that other gateways know by their hash alone.
    pub(crate) fn hashes_behind(&self, filter: PurgeFilter<'_>) -> BTreeSet<Sha1> {
        self.downloads.as_ref().map(|downloads| downloads.hashes_behind(filter)).unwrap_or_default()
    }

    pub(crate) fn invalidate(&self, invalidation: &Invalidation<'_>) -> Purged {
        let (entries, events) = self.gateway.cache.on_invalidation(self.clock.now(), invalidation);
        self.bus.send(events);
        Purged {
            entries,
            downloads: self.downloads.as_ref().map_or(0, |downloads| downloads.purge(invalidation)),
        }
    }

    /// A purge may have been missed, so no file is served by its name before its source is asked.
    pub(crate) fn mark_names_stale(&self) {
        if let Some(downloads) = &self.downloads {
            downloads.mark_names_stale();
        }
    }
}

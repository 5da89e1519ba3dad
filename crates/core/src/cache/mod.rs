//! The query cache: what to do with a query, a hit and an INVALIDATION.
//!
//! An entry is whole or absent, and all tables together stay within one memory budget. `docs/reference/cache.md`
//! states the rules, and `query.rs` is the place to start reading.
//!
//! A link calls [`Cache::open_link`] after its handshake, then `on_query`, `on_hit` and their like for each message,
//! and `close_link` at its end. Each returns the events that it causes for other links.
//!
//! Locks nest in one order: a shard of the MUIDs, a shard of the entries, then a link's waiters or the INVALIDATIONs.

mod coalesce;
mod digest;
mod entries;
mod entry;
mod event;
mod eviction;
mod export;
mod freshness;
mod hash_index;
mod hit;
mod inspect;
mod invalidation;
mod lru_table;
mod metrics;
mod muid;
mod out_of_band;
mod purge;
mod query;
mod refresh;
mod servents;
mod settings;
mod shards;
mod sharing;
mod snapshot;
#[cfg(test)]
mod tests;
mod upstream;

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
pub use coalesce::CoalescedHit;
pub use digest::Secret;
pub use entry::{CachedHit, Requester};
pub use event::{LinkEvent, LinkEventKind, LinkId};
pub use export::{ExportedEntry, ExportedHit};
pub use hit::Delivery;
use hitgate_wire::Role;
pub use inspect::{EntryState, EntrySummary};
pub use metrics::{Discard, Metrics, Outcome, Pool};
use parking_lot::Mutex;
pub use purge::PurgeFilter;
pub use query::{QueryDecision, Reason, Verdict};
pub use settings::{Mode, Scope, Settings, SpeedAdjustment};
pub use sharing::{EntrySlot, Export, Preview};
pub use snapshot::Snapshot;
pub(crate) use upstream::STALL_GRACE;
pub use upstream::Upstream;

use self::digest::Digester;
use self::entries::Entries;
use self::freshness::PurgeLease;
use self::invalidation::PendingPurges;
use self::muid::MuidTable;
use self::out_of_band::DatagramWatch;
use self::shards::{MemoryUsage, Shards};
use crate::address::to_ipv6;
use crate::consistency::{self, Policy, RecentInvalidations};
use crate::metrics::Registry;
use crate::side::{PerSide, Side};

pub struct Cache {
    settings: ArcSwap<Settings>,
    pub policy: Policy,
    secret: Secret,
    digester: Digester,
    entries: Shards<Entries>,
    muids: Shards<MuidTable>,
    invalidations: Shards<RecentInvalidations>,
    pending_purges: Shards<PendingPurges>,
    /// Rises with each name that is left pending.
    purge_generation: AtomicU64,
    open_links: Mutex<Vec<Weak<Upstream>>>,
    /// The memory of closed links that entries and MUIDs still point to.
    closed_link_bytes: Arc<AtomicUsize>,
    follower_bytes: AtomicUsize,
    /// `max_memory`, or more while a sweep is on its way down to a new one.
    budget: AtomicUsize,
    /// How much of `max_memory` is left unused, because the allocator wastes it.
    withheld: AtomicUsize,
    purge_lease: PurgeLease,
    datagram_watch: DatagramWatch,
    metrics: Metrics,
}

/// How many threads will call the cache.
#[derive(Clone, Copy, Debug)]
pub enum Concurrency {
    /// One thread. Eviction is then exact, and the same input always gives the same figures.
    One,
    Many,
}

/// The end of a link that answers queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Neighbor(pub SocketAddr);

impl Neighbor {
    fn to_bytes(self) -> [u8; 18] {
        let mut bytes = [0; 18];
        bytes[..16].copy_from_slice(&to_ipv6(self.0.ip()).octets());
        bytes[16..].copy_from_slice(&self.0.port().to_be_bytes());
        bytes
    }
}

/// Why a link's entries are kept apart.
#[derive(Clone, Copy, Default)]
pub(crate) struct Isolation {
    /// The neighbour dialled. Anyone at its address could dial from its port or announce its `Listen-IP`, so its only
    /// identity is the connection itself.
    pub(crate) is_inbound: bool,
    /// Its queries go out unchanged, so its entries are not what the cache's own queries would have found.
    pub(crate) is_observed: bool,
}

impl Cache {
    pub fn new(
        settings: Settings,
        policy: Policy,
        concurrency: Concurrency,
        secret: Option<Secret>,
        registry: &Registry,
    ) -> Self {
        /// Small enough that a shard's table grows in about a millisecond.
        const SHARD_BYTES: usize = 4 << 20;
        let budget = settings.budget();
        let shards = match concurrency {
            Concurrency::One => 1,
            Concurrency::Many => (budget / SHARD_BYTES).clamp(1, 1024),
        };
        let secret = secret.unwrap_or_else(Secret::random);
        let digester = Digester::new(secret);
        let metrics = Metrics::new(registry);
        Self {
            settings: ArcSwap::from_pointee(settings),
            policy,
            secret,
            digester,
            entries: Shards::new(shards, || Entries::new(digester)),
            muids: Shards::new(shards, MuidTable::default),
            invalidations: Shards::new(shards, || {
                RecentInvalidations::new(budget / eviction::INVALIDATIONS_SHARE / shards)
            }),
            pending_purges: Shards::new(shards, PendingPurges::default),
            purge_generation: AtomicU64::new(0),
            open_links: Mutex::default(),
            closed_link_bytes: Arc::default(),
            follower_bytes: AtomicUsize::new(0),
            budget: AtomicUsize::new(budget),
            withheld: AtomicUsize::new(0),
            purge_lease: PurgeLease::default(),
            datagram_watch: DatagramWatch::default(),
            metrics,
        }
    }

    /// The cache's handle on the queries that one side of a link asks. `None` if the queries of that side
    /// are not cached.
    pub fn open_link(
        &self,
        link: LinkId,
        asking: Side,
        roles: PerSide<Option<Role>>,
        neighbor: Neighbor,
    ) -> Option<Arc<Upstream>> {
        self.open_isolated_link(link, asking, roles, neighbor, Isolation::default())
    }

    /// As [`open_link`](Self::open_link), for a link that must not share its entries with all others to its neighbour.
    pub(crate) fn open_isolated_link(
        &self,
        link: LinkId,
        asking: Side,
        roles: PerSide<Option<Role>>,
        neighbor: Neighbor,
        isolation: Isolation,
    ) -> Option<Arc<Upstream>> {
        let settings = self.settings.load();
        if asking == Side::Outside && !settings.answer_outside {
            return None;
        }
        let is_private = isolation.is_inbound && asking == Side::Inside && settings.scope != Scope::Gateway;
        let root = if is_private {
            Digester::new(Secret::random())
        } else if isolation.is_observed {
            self.digester.for_observers()
        } else {
            self.digester
        };
        let mut link = Upstream::new(link, asking, roles, neighbor, root, settings.scope);
        link.is_private = is_private;
        let link = Arc::new(link);
        self.open_links.lock().push(Arc::downgrade(&link));
        Some(link)
    }

    /// Applies new settings. Entries stay, and open links keep their `scope` and `answer_outside`.
    pub fn reload(&self, settings: Settings, consistency: consistency::Settings) {
        self.policy.reload(consistency, settings.lifetime);
        self.budget.fetch_max(settings.budget(), Relaxed);
        self.settings.store(Arc::new(settings));
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    fn budget(&self) -> usize {
        self.budget.load(Relaxed)
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }
}

impl MemoryUsage for RecentInvalidations {
    fn bytes(&self) -> usize {
        RecentInvalidations::bytes(self)
    }
}

//! The query cache: what to do with a query, a hit and an INVALIDATION.
//!
//! It does no I/O and reads no clock. An entry is whole or absent, and all tables together stay
//! within one memory budget. `docs/cache.md` states the rules.
//!
//! Locks nest in one order: sightings, entries, then a forwarder's parties or the notices.

mod coalesce;
mod digest;
mod entries;
mod entry;
mod eviction;
mod export;
mod freshness;
mod hash_index;
mod hit;
mod lru_table;
mod metrics;
mod muid;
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

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use bytes::Bytes;
pub use coalesce::CoalescedHit;
pub use digest::Secret;
pub use entry::{CachedHit, Requester};
pub use export::{ExportedEntry, ExportedHit};
pub use hit::Delivery;
use hitgate_wire::Role;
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
use self::muid::MuidTable;
use self::shards::{MemoryUsage, Shards};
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
    open_links: Mutex<Vec<Weak<Upstream>>>,
    follower_bytes: AtomicUsize,
    /// `max_memory`, or more while a sweep is on its way down to a new one.
    budget: AtomicUsize,
    purge_lease: PurgeLease,
    metrics: Metrics,
}

/// Who will call the cache.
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
        let host = match self.0.ip() {
            IpAddr::V4(host) => host.to_ipv6_mapped(),
            IpAddr::V6(host) => host,
        };
        let (host, port) = (host.octets(), self.0.port().to_be_bytes());
        std::array::from_fn(|index| if index < 16 { host[index] } else { port[index - 16] })
    }
}

/// Names a link for as long as the cache lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

impl LinkId {
    /// Of an entry that came from a snapshot or another gateway.
    const NONE: Self = Self(u64::MAX);
}

/// Something that one link's traffic means for another link. The driver carries it there.
pub struct LinkEvent {
    pub to: LinkId,
    pub kind: LinkEventKind,
}

pub enum LinkEventKind {
    /// A hit for a search that queries of this link have joined.
    CoalescedHit(CoalescedHit),
    /// The query that it joined came to nothing; here is its own frame back.
    ResendQuery(Side, Bytes),
    /// The oldest of its queries that wait for the cluster can be decided.
    LookupDone,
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
            open_links: Mutex::default(),
            follower_bytes: AtomicUsize::new(0),
            budget: AtomicUsize::new(budget),
            purge_lease: PurgeLease::default(),
            metrics,
        }
    }

    /// `None` if the queries of the side that is `asking` are not cached.
    pub fn open_link(
        &self,
        link: LinkId,
        asking: Side,
        roles: PerSide<Option<Role>>,
        neighbor: Neighbor,
    ) -> Option<Arc<Upstream>> {
        let settings = self.settings.load();
        if asking == Side::Outside && !settings.answer_outside {
            return None;
        }
        let link = Arc::new(Upstream::new(link, asking, roles, neighbor, self.digester, settings.scope));
        self.open_links.lock().push(Arc::downgrade(&link));
        Some(link)
    }

    /// Entries stay. Open links keep their `scope` and `answer_outside`.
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

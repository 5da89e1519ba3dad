//! What a gateway counts of its cluster. Without one, all stay zero.

use hitgate_core::metrics::{Counters, Registry};
use prometheus::{Histogram, IntCounter, IntGauge};

/// What came of a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum LookupResult {
    Found,
    Absent,
    /// What Redis or Valkey had was purged, expired, damaged or for a lower TTL.
    Unfit,
    Late,
    /// Redis or Valkey was away or behind, so the query did not wait.
    Skipped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Direction {
    Sent,
    Received,
}

pub(super) struct Metrics {
    pub(super) is_cut_off: IntGauge,
    pub(super) members: IntGauge,
    pub(super) lookups: Counters<LookupResult>,
    pub(super) lookup_time: Histogram,
    pub(super) entries: Counters<Direction>,
    pub(super) subscriptions: IntGauge,
    pub(super) purges: Counters<Direction>,
    pub(super) fresh_starts: IntCounter,
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> Self {
        Self {
            is_cut_off: registry
                .gauge("hitgate_cluster_cut_off", "1 while a gateway of a cluster holds no lease."),
            members: registry
                .gauge("hitgate_cluster_members", "Gateways that hold a lease, this one included."),
            lookups: registry.counters(
                "hitgate_cluster_lookups_total",
                "result",
                "Local misses, by what Redis or Valkey had.",
            ),
            lookup_time: registry.histogram(
                "hitgate_cluster_lookup_seconds",
                "Time for which a query waited for Redis or Valkey.",
                &[0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1],
            ),
            entries: registry.counters(
                "hitgate_cluster_entries_total",
                "way",
                "Entries sent to Redis or Valkey, and received from it by subscription.",
            ),
            subscriptions: registry.gauge(
                "hitgate_cluster_subscriptions",
                "Keys whose refreshed entries are sent to this gateway.",
            ),
            purges: registry.counters(
                "hitgate_cluster_purges_total",
                "way",
                "Purges sent to the other gateways, and received from them.",
            ),
            fresh_starts: registry.counter(
                "hitgate_cluster_fresh_starts_total",
                "Times that all entries were dropped because a purge may have been lost.",
            ),
        }
    }
}

//! What the socket layer counts.

use hitgate_core::metrics::{Counters, Registry};
use prometheus::IntGauge;

/// Why a connection did not end in the ordinary way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Failure {
    /// The connection came in the moment before the kernel learnt that a limit was reached, and is only tunnelled.
    OverLimit,
    /// The connection was aimed at the daemon's own port.
    NotIntercepted,
    Unreachable,
    HandshakeTimeout,
    OversizedFrame,
    BrokenDeflate,
    /// Keep-alive probes or data went unanswered.
    PeerVanished,
    PeerReset,
    /// It was ended to keep all links within `max_memory`.
    OverMemory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Observed {
    Captured,
    Served,
}

/// What became of a connection that the rules offered for takeover. All but the first go on directly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum TakeoverOutcome {
    Taken,
    OverLimit,
    /// It asks for a file by name, of a server that is not known to be a servent.
    UnknownSource,
    /// Its TCP handshake was not seen, or has options that a socket cannot be given.
    UnusableHandshake,
    TooLate,
    Failed,
}

pub(super) struct Metrics {
    pub(super) takeovers: Counters<TakeoverOutcome>,
    pub(super) failures: Counters<Failure>,
    pub(super) observed_results: Counters<Observed>,
    pub(super) open_links: IntGauge,
    pub(super) link_memory: IntGauge,
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> Self {
        Self {
            takeovers: registry.counters(
                "hitgate_takeovers_total",
                "outcome",
                "Connections that began as Gnutella, by whether they were taken over.",
            ),
            failures: registry.counters(
                "hitgate_link_failures_total",
                "reason",
                "Connections that did not end in the ordinary way.",
            ),
            observed_results: registry.counters("hitgate_observed_results_total", "kind", "While observing: results of queries that would have been kept back, and those that the cache had too."),
            link_memory: registry.gauge("hitgate_links_memory_bytes", "What counts against max_memory under [links]."),
            open_links: registry.gauge("hitgate_links_open", "Connections that the daemon holds now."),
        }
    }
}

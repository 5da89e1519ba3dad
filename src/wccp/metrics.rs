//! What is counted of WCCP. A router's label is its number in `routers`, from 1, because no label holds an address.

use std::net::Ipv4Addr;

use hitgate_core::metrics::{Counters, Registry};
use hitgate_wccp::group::Status;
use hitgate_wccp::router::Standing;
use prometheus::GaugeVec;

/// Why a packet was ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Ignored {
    Malformed,
    Authentication,
    Stranger,
    Unexpected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum PacketKind {
    MessageSent,
    MessageReceived,
    GreReceived,
    GreReturned,
}

pub(super) struct Metrics {
    pub(super) ignored: Counters<Ignored>,
    routers: Vec<(Ipv4Addr, Counters<PacketKind>)>,
    gauges: [GaugeVec; 4],
}

impl Metrics {
    pub(super) fn new(registry: &Registry, routers: &[Ipv4Addr]) -> Self {
        let gauge = |name, help| registry.numbered_gauges(name, &["router", "service"], help);
        let packets = registry.numbered_counters(
            "hitgate_wccp_packets_total",
            ["router", "kind"],
            "Packets to and from each router.",
            routers.len(),
        );
        Self {
            ignored: registry.counters(
                "hitgate_wccp_ignored_total",
                "reason",
                "WCCP and GRE packets that were ignored.",
            ),
            routers: routers.iter().copied().zip(packets).collect(),
            gauges: [
                gauge("hitgate_wccp_member", "1 while the router lists this cache in the service."),
                gauge("hitgate_wccp_caches", "Caches that the router lists in the service."),
                gauge(
                    "hitgate_wccp_share_ratio",
                    "The part of the service's buckets that the router gives to this cache.",
                ),
                gauge("hitgate_wccp_designated", "1 while this cache makes the service's assignments."),
            ],
        }
    }

    pub(super) fn count(&self, router: Ipv4Addr, kind: PacketKind) {
        if let Some((_, counters)) = self.routers.iter().find(|(address, _)| *address == router) {
            counters[kind].inc();
        }
    }

    pub(super) fn show(&self, status: &Status) {
        let number = 1 + self.routers.iter().take_while(|(address, _)| *address != status.router).count();
        let values = [
            f64::from(status.standing == Standing::Member),
            status.caches as f64,
            status.share,
            f64::from(status.is_designated),
        ];
        for (gauge, value) in self.gauges.iter().zip(values) {
            gauge.with_label_values(&[number.to_string(), status.service.to_string()]).set(value);
        }
    }
}

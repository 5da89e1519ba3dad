//! The report for programs. Fields are only ever added; `docs/reference/replay.md` lists them.

use std::collections::BTreeMap;

use hitgate_core::gateway::Direction;
use hitgate_replay::{ReplayResult, RunResult, Variant};
use serde_json::json;

use super::conclusion::Conclusion;
use super::{studies, warnings};

pub(crate) fn json(result: &ReplayResult) -> String {
    let (cache, links, coverage) =
        (result.own.gateway.cache.metrics(), &result.own.gateway.metrics, &result.coverage);
    let inbound = &links.messages[Direction::Inbound];
    let messages = links.messages[Direction::Outbound]
        .iter()
        .map(|(kind, outbound)| (kind.into(), outbound.get() + inbound[kind].get()));
    let unread = coverage.unread_bytes.iter().map(|(reason, &bytes)| (reason.into(), bytes));
    let mut report = json!({
        "verdict": Conclusion::of(result),
        "uplink": uplink(&result.own),
        "hit_ratio": cache.hit_ratio(),
        "queries": cache.queries.by_name(),
        "reasons": cache.reasons.by_name(),
        "query_bytes": links.query_bytes.by_name(),
        "hit_bytes": links.hit_bytes.by_name(),
        "recall": result.own.recall,
        "messages": messages.collect::<BTreeMap<&str, u64>>(),
        "links": links.links.by_name(),
        "downloads": {
            "requests": result.own.downloads.requests.by_name(),
            "bytes": result.own.downloads.bytes.by_name(),
        },
        "cache": {
            "entries": cache.entries.get(),
            "peak_memory_bytes": result.own.peak_cache_bytes,
            "evictions": cache.evictions.get(),
            "purges": cache.purges.get(),
        },
        "capture": {
            "seconds": result.duration.as_secs_f64(),
            "packets": coverage.packets,
            "packets_not_tcp": coverage.packets_not_tcp,
            "packets_without_header": coverage.packets_without_header,
            "packets_cut": coverage.cut_packets,
            "links_not_intercepted": coverage.links_not_intercepted,
            "downloads_not_intercepted": coverage.downloads_not_intercepted,
            "connections_seen_twice": coverage.connections_seen_twice,
            "connections_one_way": coverage.one_way_connections,
            "connections_dropped": coverage.connections_dropped,
            "not_unwrapped": coverage.wrapped_packets.iter().map(|(wrapping, packets)| json!({ "type": wrapping.to_string(), "packets": packets })).collect::<Vec<_>>(),
            "gnutella_bytes": coverage.gnutella_bytes(),
            "udp_bytes": coverage.udp_bytes,
            "read_bytes": coverage.read_bytes,
            "unread_bytes": unread.collect::<BTreeMap<&str, u64>>(),
        },
        "traffic": {
            "ttls": result.traffic.ttls.iter().map(|(ttl, queries)| json!({ "ttl": ttl, "queries": queries })).collect::<Vec<_>>(),
            "repeats": result.traffic.repeats.iter().map(|(least, searches)| json!({ "at_least": least, "searches": searches })).collect::<Vec<_>>(),
            "locality": result.traffic.locality,
            "hit_delays": studies::hit_delays(result).iter().map(|(bound, hits)| json!({ "up_to_seconds": bound, "hits": hits })).collect::<Vec<_>>(),
        },
        "timeline": result.timeline,
        "warnings": warnings(result),
    });
    if let Some(searches) = &result.searches {
        report["searches"] = json!(searches);
    }
    if let Some(run) = result.variant(Variant::Takeover) {
        let cache = run.gateway.cache.metrics();
        report["takeover"] = json!({ "hit_ratio": cache.hit_ratio(), "queries": cache.queries.by_name(), "recall": run.recall, "uplink": uplink(run) });
    }
    let compared =  result.variants.iter().filter_map(|(variant, run)| {
        let Variant::Profile(profile) = variant else { return None };
        let (cache, links) = (run.gateway.cache.metrics(), &run.gateway.metrics);
        Some(json!({ "profile": profile, "hit_ratio": cache.hit_ratio(), "query_bytes": links.query_bytes.by_name(), "recall": run.recall, "saved_bytes": links.uplink_saved_bytes.by_name() }))
    });
    if let compared @ [_, ..] = &compared.collect::<Vec<_>>()[..] {
        report["compare"] = json!(compared);
    }
    format!("{report:#}\n")
}

fn uplink(run: &RunResult) -> serde_json::Value {
    json!({
        "saved_bytes": run.gateway.metrics.uplink_saved_bytes.by_name(),
        "store_saved_bytes": run.store_saved_bytes(),
    })
}

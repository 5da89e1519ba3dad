//! The report for programs. Fields are only ever added; `docs/replay.md` lists them.

use std::collections::BTreeMap;

use hitgate_core::gateway::Direction;
use hitgate_replay::{ReplayResult, Variant};
use serde_json::json;

use super::{studies, warnings};

pub(crate) fn json(findings: &ReplayResult) -> String {
    let (cache, links, coverage) =
        (findings.own.gateway.cache.metrics(), &findings.own.gateway.metrics, &findings.coverage);
    let inbound = &links.messages[Direction::Inbound];
    let messages = links.messages[Direction::Outbound]
        .iter()
        .map(|(kind, outbound)| (kind.into(), outbound.get() + inbound[kind].get()));
    let unread = coverage.unread_bytes.iter().map(|(reason, &bytes)| (reason.into(), bytes));
    let mut report = json!({
        "hit_ratio": cache.hit_ratio(),
        "queries": cache.queries.by_name(),
        "query_bytes": links.query_bytes.by_name(),
        "hit_bytes": links.hit_bytes.by_name(),
        "recall": findings.own.recall,
        "messages": messages.collect::<BTreeMap<&str, u64>>(),
        "links": links.links.by_name(),
        "downloads": {
            "requests": findings.downloads.requests.by_name(),
            "bytes": findings.downloads.bytes.by_name(),
        },
        "cache": {
            "entries": cache.entries.get(),
            "peak_memory_bytes": findings.own.peak_cache_bytes,
            "evictions": cache.evictions.get(),
            "purges": cache.purges.get(),
        },
        "capture": {
            "seconds": findings.duration.as_secs_f64(),
            "packets": coverage.packets,
            "packets_not_tcp": coverage.packets_not_tcp,
            "packets_without_header": coverage.packets_without_header,
            "packets_cut": coverage.cut_packets,
            "links_not_intercepted": coverage.links_not_intercepted,
            "downloads_not_intercepted": coverage.downloads_not_intercepted,
            "read_bytes": coverage.read_bytes,
            "unread_bytes": unread.collect::<BTreeMap<&str, u64>>(),
        },
        "traffic": {
            "ttls": findings.traffic.ttls.iter().map(|(ttl, queries)| json!({ "ttl": ttl, "queries": queries })).collect::<Vec<_>>(),
            "repeats": findings.traffic.repeats.iter().map(|(least, searches)| json!({ "at_least": least, "searches": searches })).collect::<Vec<_>>(),
            "locality": findings.traffic.locality,
            "hit_delays": studies::hit_delays(findings).iter().map(|(bound, hits)| json!({ "up_to_seconds": bound, "hits": hits })).collect::<Vec<_>>(),
        },
        "timeline": findings.timeline,
        "warnings": warnings(findings),
    });
    if let Some(searches) = &findings.searches {
        report["searches"] = json!(searches);
    }
    let compared = findings.variants.iter().filter_map(|(variant, effect)| {
        let Variant::Profile(profile) = variant else { return None };
        let (cache, links) = (effect.gateway.cache.metrics(), &effect.gateway.metrics);
        Some(json!({ "profile": profile, "hit_ratio": cache.hit_ratio(), "query_bytes": links.query_bytes.by_name(), "recall": effect.recall }))
    });
    if let compared @ [_, ..] = &compared.collect::<Vec<_>>()[..] {
        report["compare"] = json!(compared);
    }
    format!("{report:#}\n")
}

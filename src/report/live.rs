//! The running daemon, written for people: its status page, and what `hitgate ctl` prints.

use std::collections::BTreeMap;

use askama::Template;
use hitgate_core::timeline::Count;

use super::chart::Chart;
use super::html::Page;
use super::reasons;
use super::table::{grid, tabulate};
use super::text::{bytes, count, inert, share, span};
use super::view::{Headline, Section, View};
use crate::runtime::decisions::Decision;
use crate::status::{Status, Top};

pub(crate) fn status_page(status: &Status) -> askama::Result<String> {
    let chart = Chart::of(&status.timeline, std::time::SystemTime::now())
        .map(|chart| (chart, "Hit ratio over the last hour"));
    Page {
        title: "hitgate",
        view: view(status),
        studies: Vec::new(),
        chart,
        warnings: warnings(status),
        refreshes: true,
    }
    .render()
}

pub(crate) fn status_table(status: &Status) -> String {
    warnings(status)
        .iter()
        .fold(tabulate(view(status)), |table, warning| format!("{table}\nWarning: {warning}\n"))
}

pub(crate) fn top_table(top: &Top) -> String {
    let counts = |recent: Count, total: Count| {
        [count(recent.queries), count(total.queries), share(total.saved, total.queries)]
    };
    let row = |names: [String; 3], counts: [String; 3]| names.into_iter().chain(counts).collect::<Vec<_>>();
    let heading = |names: [&str; 3]| {
        row(names.map(str::to_owned), ["Queries/s", "Queries", "Hit ratio"].map(str::to_owned))
    };
    let neighbors = top.neighbors.iter().take(5).map(|one| {
        row([one.neighbor.to_string(), count(one.links), String::new()], counts(one.recent, one.total))
    });
    let links = top.links.iter().map(|one| {
        row(
            [
                one.servent.to_string(),
                one.neighbor.to_string(),
                format!("{} {}", one.kind, span(one.age_seconds)),
            ],
            counts(one.recent, one.total),
        )
    });
    let rows = [heading(["Neighbour", "Links", ""])]
        .into_iter()
        .chain(neighbors)
        .chain([Vec::new(), heading(["Servent", "Neighbour", "Link"])])
        .chain(links);
    let (recent, total) = (top.recent, top.total);
    let (now, overall) = (share(recent.saved, recent.queries), share(total.saved, total.queries));
    format!(
        "{} links open, {} queries a second, hit ratio {now} now and {overall} in all\n\n{}\n",
        top.open_links,
        count(recent.queries),
        grid(rows, &[3, 4, 5])
    )
}

pub(crate) fn decision_line(
    time: &str,
    Decision { kind, servent, neighbor, outcome, reason, text, .. }: &Decision,
) -> String {
    let text = text.as_ref().map(|text| format!("  \"{}\"", inert(text))).unwrap_or_default();
    format!("{time}  {kind}  {servent} > {neighbor}  {outcome}: {}{text}\n", reason.replace('_', " "))
}

/// `is_cut_off` is `None` outside a cluster.
pub(crate) fn purged(entries: usize, downloads: usize, is_cut_off: Option<bool>) -> String {
    let others = match is_cut_off {
        None => "",
        Some(false) => " here. The other gateways are being told",
        Some(true) => " here. The other gateways will be told when this one reaches the engine again",
    };
    format!("Purged {entries} entries and {downloads} downloads{others}.\n")
}

pub(crate) fn reloaded(waiting: &[String]) -> String {
    match waiting {
        [] => "Reloaded.\n".to_owned(),
        _ => format!("Reloaded, but these need a restart: {}\n", waiting.join(", ")),
    }
}

fn warnings(status: &Status) -> Vec<String> {
    let observing =
        status.recall.map(|_| "hitgate only observes. These figures are what it would have saved.");
    let idle = (!status.is_intercepting)
        .then_some("The kernel rules are not active, so new connections go direct. See the log.");
    let alone = (status.cluster.as_ref().is_some_and(|cluster| cluster.is_cut_off)).then_some(
        "The cluster's Redis or Valkey is out of reach, so this gateway works alone. See the log.",
    );
    observing.into_iter().chain(idle).chain(alone).map(str::to_owned).collect()
}

fn view(status: &Status) -> View {
    let sum = |counts: &BTreeMap<&str, u64>, names: &[&str]| {
        names.iter().filter_map(|name| counts.get(name)).sum::<u64>()
    };
    let whole =
        [&status.query_bytes, &status.hit_bytes].map(|sides| sum(sides, &["inside"])).iter().sum::<u64>()
            + status.download_bytes.values().sum::<u64>();
    let searches_saved = [&status.query_bytes, &status.hit_bytes]
        .map(|sides| sum(sides, &["inside"]).saturating_sub(sum(sides, &["outside"])));
    let saved =
        searches_saved.iter().sum::<u64>() + sum(&status.download_bytes, &["hit", "revalidated", "shared"]);
    let hour = status.timeline.steps.iter().fold(Count::default(), |sum, &step| sum.plus(step));
    let headline = |name, value, detail| Some(Headline { name, value, detail });
    let headlines = [
        headline(
            "Traffic saved",
            bytes(saved),
            format!("{} of queries, hits and downloads", share(saved, whole)),
        ),
        headline(
            "Hit ratio",
            share(hour.saved, hour.queries),
            format!("of {} queries in the last hour", count(hour.queries)),
        ),
        status.recall.and_then(|recall| {
            headline(
                "Recall",
                share(recall.served, recall.captured),
                format!("of {} results", count(recall.captured)),
            )
        }),
        headline("Links", status.open_links.to_string(), "open now".to_owned()),
        headline(
            "Cache memory",
            bytes(status.cache.bytes),
            format!("of {}, for {} entries", bytes(status.cache.max_bytes), count(status.cache.items)),
        ),
        status.store.as_ref().and_then(|store| {
            headline(
                "Store",
                bytes(store.bytes),
                format!("of {}, for {} files", bytes(store.max_bytes), count(store.items)),
            )
        }),
        status.cluster.as_ref().filter(|cluster| !cluster.is_cut_off).and_then(|cluster| {
            headline(
                "Gateways",
                count(cluster.members),
                format!("have answered {} misses", count(cluster.found)),
            )
        }),
    ];
    let shares = |columns, format, counts: &BTreeMap<&str, u64>| {
        Section::shares(columns, format, counts.iter().map(|(&name, &number)| (name.to_owned(), number)))
    };
    let routers = status.routers.iter().map(|one| {
        (
            [
                format!("{}, service {}", one.router, one.service),
                <&str>::from(one.standing).to_owned(),
                format!("{:.0}%", 100.0 * one.share),
            ],
            one.share,
        )
    });
    let sections = [
        shares(["Queries from inside", "Count", "Share"], count, &status.queries),
        shares(["Links by kind", "Count", "Share"], count, &status.links),
        shares(["Downloads", "Bytes", "Share"], bytes, &status.download_bytes),
        Section::new(["WCCP routers", "State", "Buckets"], routers),
    ];
    View {
        summary: reasons::largest_for_going_out(&BTreeMap::new()).into_iter().collect(),
        settings: String::new(),
        subtitle: format!("Version {}, up for {}", status.version, span(status.uptime_seconds)),
        headlines: headlines.into_iter().flatten().collect(),
        sections: sections.into_iter().filter(|section| !section.rows.is_empty()).collect(),
    }
}

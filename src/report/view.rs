//! The report's words and tables, which the terminal and the page both show.

use std::time::UNIX_EPOCH;

use hitgate_core::gateway::Direction;
use hitgate_core::metrics::Counters;
use hitgate_core::side::Side;
use hitgate_replay::{ReplayResult, Unread, Variant};

use super::conclusion::{Conclusion, saved_bytes};
use super::text::{bytes, count, date_and_time, inert, share, span};
use super::{reasons, studies};

pub(super) struct View {
    pub(super) subtitle: String,
    /// What a reader in a hurry should know, in whole sentences.
    pub(super) summary: Vec<String>,
    /// Settings to paste. It may be empty.
    pub(super) settings: String,
    pub(super) headlines: Vec<Headline>,
    pub(super) sections: Vec<Section>,
}

pub(super) struct Headline {
    pub(super) name: &'static str,
    pub(super) value: String,
    pub(super) detail: String,
}

/// A name and two numbers in each row.
pub(super) struct Section {
    pub(super) columns: [&'static str; 3],
    /// Each with the length of its bar, from 0 to 1.
    pub(super) rows: Vec<([String; 3], f64)>,
}

impl Section {
    pub(super) fn new(columns: [&'static str; 3], rows: impl Iterator<Item = ([String; 3], f64)>) -> Self {
        Self { columns, rows: rows.collect() }
    }

    /// Leaves out what did not occur.
    pub(super) fn shares(
        columns: [&'static str; 3],
        format: fn(u64) -> String,
        rows: impl Iterator<Item = (String, u64)>,
    ) -> Self {
        let rows: Vec<_> = rows.filter(|&(_, number)| number > 0).collect();
        let total = rows.iter().map(|(_, number)| number).sum();
        let row =
            |(name, number)| ([name, format(number), share(number, total)], number as f64 / total as f64);
        Self::new(columns, rows.into_iter().map(row))
    }

    pub(super) fn without_bars(columns: [&'static str; 3], rows: impl Iterator<Item = [String; 3]>) -> Self {
        Self::new(columns, rows.map(|cells| (cells, 0.0)))
    }
}

impl View {
    pub(super) fn of(result: &ReplayResult) -> Self {
        let sections =
            [coverage, takeover, studies::comparison, reasons, downloads, messages, links, searches]
                .map(|section| section(result));
        let Conclusion { sentences, settings } = Conclusion::of(result);
        Self {
            subtitle: format!(
                "Replayed {} packets over {}, from {} UTC",
                count(result.coverage.packets),
                span(result.duration.as_secs()),
                date_and_time(UNIX_EPOCH + result.start)
            ),
            summary: sentences,
            settings,
            headlines: headlines(result),
            sections: sections.into_iter().filter(|section| !section.rows.is_empty()).collect(),
        }
    }
}

fn headlines(result: &ReplayResult) -> Vec<Headline> {
    let (cache, links) = (result.own.gateway.cache.metrics(), &result.own.gateway.metrics);
    let (queries, recall) = (cache.queries.total(), result.own.recall);
    let uplink_saved = saved_bytes(result, &result.own);
    let saved_frames = |name, counters: &Counters<Side>| {
        let whole = counters[Side::Inside].get();
        let saved = whole.saturating_sub(counters[Side::Outside].get());
        Headline {
            name,
            value: share(saved, whole),
            detail: format!("{} of {}, before compression", bytes(saved), bytes(whole)),
        }
    };
    let (downloaded, from_store) = (&result.own.downloads.bytes, result.own.store_saved_bytes());
    let downloads = (downloaded.total() > 0).then(|| Headline {
        name: "Download bytes saved",
        value: share(from_store, downloaded.total()),
        detail: format!("{} of {}, with a store", bytes(from_store), bytes(downloaded.total())),
    });
    [
        Headline {
            name: "Saved on the uplink",
            value: bytes(uplink_saved),
            detail: format!(
                "{} of Gnutella's bytes on the wire",
                share(uplink_saved, result.coverage.gnutella_bytes())
            ),
        },
        Headline {
            name: "Hit ratio",
            value: share(cache.stopped(), queries),
            detail: format!("{} of {} queries stop at the gateway", count(cache.stopped()), count(queries)),
        },
        saved_frames("Query bytes saved", &links.query_bytes),
        saved_frames("Hit bytes saved", &links.hit_bytes),
        Headline {
            name: "Recall",
            value: share(recall.served, recall.captured),
            detail: format!(
                "{} of the {} results that those queries really got",
                count(recall.served),
                count(recall.captured)
            ),
        },
        Headline {
            name: "Cache memory",
            value: bytes(result.own.peak_cache_bytes as u64),
            detail: format!("at its peak, with {} evictions", count(cache.evictions.get())),
        },
    ]
    .into_iter()
    .chain(downloads)
    .collect()
}

fn reasons(result: &ReplayResult) -> Section {
    reasons::section(&result.own.gateway.cache.metrics().reasons.by_name())
}

fn takeover(result: &ReplayResult) -> Section {
    let runs = result
        .variant(Variant::Takeover)
        .map(|takeover| [("as set", &result.own), ("takeover, on any port", takeover)]);
    let rows = runs.into_iter().flatten().map(|(name, run)| {
        [name.to_owned(), count(run.gateway.cache.metrics().queries.total()), bytes(saved_bytes(result, run))]
    });
    Section::without_bars(["Interception", "Queries", "Saved"], rows)
}

fn downloads(result: &ReplayResult) -> Section {
    let requests = result.own.downloads.requests.iter().filter(|(_, requests)| requests.get() > 0);
    let rows = requests.map(|(outcome, requests)| {
        [
            <&str>::from(outcome).to_owned(),
            count(requests.get()),
            bytes(result.own.downloads.bytes[outcome].get()),
        ]
    });
    Section::without_bars(["Downloads with a store", "Requests", "Bytes"], rows)
}

fn messages(result: &ReplayResult) -> Section {
    let messages = &result.own.gateway.metrics.messages;
    let rows = messages[Direction::Outbound].iter().filter_map(|(kind, outbound)| {
        let (outbound, inbound) = (outbound.get(), messages[Direction::Inbound][kind].get());
        (outbound + inbound > 0).then(|| [<&str>::from(kind).to_owned(), count(outbound), count(inbound)])
    });
    Section::without_bars(["Messages", "Outbound", "Inbound"], rows)
}

fn links(result: &ReplayResult) -> Section {
    let rows = result
        .own
        .gateway
        .metrics
        .links
        .iter()
        .map(|(kind, counter)| (<&str>::from(kind).to_owned(), counter.get()));
    Section::shares(["Links", "Count", "Share"], count, rows)
}

fn coverage(result: &ReplayResult) -> Section {
    let coverage = &result.coverage;
    let mut rows = vec![
        ("read".to_owned(), coverage.read_bytes),
        ("UDP, which is never cached".to_owned(), coverage.udp_bytes),
    ];
    for (reason, &bytes) in coverage.unread_bytes.iter().filter(|&(reason, _)| reason != Unread::OtherTraffic)
    {
        rows.push((reason.explanation().to_owned(), bytes));
    }
    Section::shares(["Gnutella's traffic", "Bytes", "Share"], bytes, rows.into_iter())
}

fn searches(result: &ReplayResult) -> Section {
    let rows = result.searches.iter().flatten();
    let rows =
        rows.map(|search| [inert(&search.text), count(search.count.queries), count(search.count.saved)]);
    Section::without_bars(["Most frequent searches", "Queries", "Saved"], rows)
}

//! The report's words and tables, which the terminal and the page both show.

use hitgate_core::cache::Outcome;
use hitgate_core::downloads;
use hitgate_core::gateway::Direction;
use hitgate_core::metrics::Counters;
use hitgate_core::side::Side;
use hitgate_replay::ReplayResult;

use super::studies;
use super::text::{bytes, count, inert, share, span};

pub(super) struct View {
    pub(super) subtitle: String,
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

    fn without_bars(columns: [&'static str; 3], rows: impl Iterator<Item = [String; 3]>) -> Self {
        Self::new(columns, rows.map(|cells| (cells, 0.0)))
    }
}

impl View {
    pub(super) fn of(result: &ReplayResult) -> Self {
        let sections = [studies::comparison, outcomes, downloads, messages, links, coverage, searches]
            .map(|section| section(result));
        Self {
            subtitle: format!(
                "Replayed {} packets over {}",
                count(result.coverage.packets),
                span(result.duration.as_secs())
            ),
            headlines: headlines(result),
            sections: sections.into_iter().filter(|section| !section.rows.is_empty()).collect(),
        }
    }
}

fn headlines(result: &ReplayResult) -> Vec<Headline> {
    let (cache, links) = (result.own.gateway.cache.metrics(), &result.own.gateway.metrics);
    let (queries, recall) = (cache.queries.total(), result.own.recall);
    let saved_bytes = |name, counters: &Counters<Side>| {
        let whole = counters[Side::Inside].get();
        let saved = whole.saturating_sub(counters[Side::Outside].get());
        Headline { name, value: share(saved, whole), detail: format!("{} of {}", bytes(saved), bytes(whole)) }
    };
    let downloaded = &result.downloads.bytes;
    let from_store =
        downloaded[downloads::Outcome::Hit].get() + downloaded[downloads::Outcome::Revalidated].get();
    let downloads = (downloaded.total() > 0).then(|| Headline {
        name: "Download bytes saved",
        value: share(from_store, downloaded.total()),
        detail: format!("{} of {}, with a store", bytes(from_store), bytes(downloaded.total())),
    });
    [
        Headline {
            name: "Hit ratio",
            value: share(cache.stopped(), queries),
            detail: format!("{} of {} queries stop at the gateway", count(cache.stopped()), count(queries)),
        },
        saved_bytes("Query bytes saved", &links.query_bytes),
        saved_bytes("Hit bytes saved", &links.hit_bytes),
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

fn outcomes(result: &ReplayResult) -> Section {
    let meaning = |outcome| match outcome {
        Outcome::Hit => "answered from the cache",
        Outcome::Coalesced => "joined a query in flight",
        Outcome::Duplicate => "the neighbour already had it",
        Outcome::Miss => "forwarded, and cached",
        Outcome::Unusable => "forwarded; its entry was too young",
        Outcome::Bypass => "forwarded; it cannot be cached",
    };
    let queries = result.own.gateway.cache.metrics().queries.iter();
    let rows = queries.map(|(outcome, counter)| {
        (format!("{}: {}", <&str>::from(outcome), meaning(outcome)), counter.get())
    });
    Section::shares(["Queries from inside", "Count", "Share"], count, rows)
}

fn downloads(result: &ReplayResult) -> Section {
    let requests = result.downloads.requests.iter().filter(|(_, requests)| requests.get() > 0);
    let rows = requests.map(|(outcome, requests)| {
        [
            <&str>::from(outcome).to_owned(),
            count(requests.get()),
            bytes(result.downloads.bytes[outcome].get()),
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
    let unread = coverage
        .unread_bytes
        .iter()
        .map(|(reason, &bytes)| (format!("not read: {}", reason.explanation()), bytes));
    Section::shares(
        ["TCP traffic", "Bytes", "Share"],
        bytes,
        [("read".to_owned(), coverage.read_bytes)].into_iter().chain(unread),
    )
}

fn searches(result: &ReplayResult) -> Section {
    let rows = result.searches.iter().flatten();
    let rows =
        rows.map(|search| [inert(&search.text), count(search.count.queries), count(search.count.saved)]);
    Section::without_bars(["Most frequent searches", "Queries", "Saved"], rows)
}

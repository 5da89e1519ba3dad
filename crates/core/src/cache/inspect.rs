//! The entries for a search, as an operator sees them.

use std::net::SocketAddr;
use std::time::Duration;

use hitgate_wire::Ttl;

use super::Cache;
use super::digest::{EntryKey, TextTag};
use super::entry::Entry;
use crate::time::Time;

pub struct EntrySummary {
    /// `None` if the entry was filled elsewhere, for any neighbour.
    pub neighbor: Option<SocketAddr>,
    pub ttl: Ttl,
    /// Leaves' queries and ultrapeers' queries have separate entries.
    pub is_for_leaves: bool,
    pub state: EntryState,
    pub results: usize,
    pub age: Duration,
    pub expires_in: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum EntryState {
    /// Its hits may still be on their way.
    Filling,
    Usable,
    /// It is expired or incomplete, and goes when it is next asked for.
    Stale,
}

impl Cache {
    /// Up to `limit` entries for a search, whatever its letter case, spacing or word order.
    ///
    /// It changes nothing. It looks at every entry, so it is no work for a link's thread.
    pub fn entries_for(&self, now: Time, text: &[u8], limit: usize) -> Vec<EntrySummary> {
        let (text_tag, mut found, mut unvisited) = (TextTag::of(text), Vec::new(), usize::MAX);
        self.entries.sweep(|entries| {
            let Some((key, entry)) = entries.next_below(&mut unvisited) else {
                unvisited = usize::MAX;
                return false;
            };
            if key.text_tag() == text_tag && found.len() < limit {
                found.push(self.summarize(now, key, entry));
            }
            true
        });
        found
    }

    fn summarize(&self, now: Time, key: EntryKey, entry: &Entry) -> EntrySummary {
        let state = if self.discard_reason(now, entry).is_some() || self.may_have_missed_a_purge(now, entry) {
            EntryState::Stale
        } else if self.is_usable(now, entry) {
            EntryState::Usable
        } else {
            EntryState::Filling
        };
        EntrySummary {
            neighbor: (!entry.upstream.stands_for_any_neighbor()).then_some(entry.upstream.neighbor.0),
            ttl: key.ttl(),
            is_for_leaves: entry.upstream.is_from_leaf(),
            state,
            results: entry.results().count(),
            age: now.since(entry.opened),
            expires_in: self.expires_at(entry).since(now),
        }
    }
}

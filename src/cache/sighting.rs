//! What the cache remembers of a MUID that crossed to or from a neighbour.
//!
//! These records are the paper's table of misses in flight, widened to every query, because a
//! neighbour is silent on a MUID that it has seen before, and that silence must not be cached.

use std::sync::Arc;
use std::time::Duration;

use super::digest::{EntryKey, MuidKey};
use super::forwarder::Forwarder;
use super::shards::Weighed;
use super::table::Table;
use crate::time::Time;
use crate::wire::{Frame, Ttl};

/// Oldest first.
pub(super) type Sightings = Table<MuidKey, Sighting>;

impl Weighed for Sightings {
    fn bytes(&self) -> usize {
        Table::bytes(self)
    }
}

pub(super) struct Sighting {
    pub(super) at: Time,
    pub(super) neighbor_has_it: Certainty,
    pub(super) ttl: Ttl,
    pub(super) hops: u8,
    /// Hits slower than this are withheld, because the query went out without its minimum.
    pub(super) hidden_min_speed: u16,
    pub(super) lead: Option<Lead>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    /// We sent it, so another copy can be dropped.
    Sent,
    /// The neighbour sent it, or may have refused our copy; what it does with the next is its own business.
    Unknown,
}

/// Ties a query that opened an entry to that entry.
#[derive(Clone)]
pub(super) struct Lead {
    pub(super) entry: EntryKey,
    /// The entry's leader, and the link that holds those who joined it.
    pub(super) search: MuidKey,
    pub(super) forwarder: Arc<Forwarder>,
}

impl Sighting {
    /// About as long as servents keep the route for a MUID.
    pub(crate) const REMEMBERED_FOR: Duration = Duration::from_secs(10 * 60);

    pub(super) fn of(frame: &Frame<'_>, at: Time, neighbor_has_it: Certainty) -> Self {
        Self { at, neighbor_has_it, ttl: frame.ttl, hops: frame.hops, hidden_min_speed: 0, lead: None }
    }

    pub(super) fn is_expired(&self, now: Time) -> bool {
        now.since(self.at) >= Self::REMEMBERED_FOR
    }
}

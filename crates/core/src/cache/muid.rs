//! What the cache remembers of a MUID that crossed to or from a neighbour.
//!
//! These records are the paper's table of misses in flight, widened to every query, because a
//! neighbour is silent on a MUID that it has seen before, and that silence must not be cached.

use std::sync::Arc;
use std::time::Duration;

use hitgate_wire::{Frame, Muid, Query, QueryStatus, Ttl};

use super::digest::{EntryKey, MuidKey};
use super::lru_table::LruTable;
use super::shards::MemoryUsage;
use super::{Cache, LinkEvent, Upstream};
use crate::side::Side;
use crate::time::Time;

/// One shard of the remembered MUIDs, oldest first.
pub(super) type MuidTable = LruTable<MuidKey, MuidRecord>;

impl MemoryUsage for MuidTable {
    fn bytes(&self) -> usize {
        LruTable::bytes(self)
    }
}

pub(super) struct MuidRecord {
    pub(super) at: Time,
    pub(super) origin: MuidOrigin,
    pub(super) ttl: Ttl,
    pub(super) hops: u8,
    /// Hits slower than this are withheld, because the query went out without its minimum.
    pub(super) hidden_min_speed: u16,
    pub(super) entry_ref: Option<EntryRef>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MuidOrigin {
    /// We sent it, so another copy can be dropped.
    Forwarded,
    /// The neighbour sent it, or may have refused our copy; what it does with the next is its own business.
    Unconfirmed,
}

/// Ties a query that opened an entry to that entry.
#[derive(Clone)]
pub(super) struct EntryRef {
    pub(super) entry: EntryKey,
    /// The entry's leader, and the link that holds those who joined it.
    pub(super) search: MuidKey,
    pub(super) upstream: Arc<Upstream>,
}

impl MuidRecord {
    /// About as long as servents keep the route for a MUID.
    pub(crate) const REMEMBERED_FOR: Duration = Duration::from_secs(10 * 60);

    pub(super) fn of(frame: &Frame<'_>, at: Time, origin: MuidOrigin) -> Self {
        Self { at, origin, ttl: frame.ttl, hops: frame.hops, hidden_min_speed: 0, entry_ref: None }
    }

    pub(super) fn is_expired(&self, now: Time) -> bool {
        now.since(self.at) >= Self::REMEMBERED_FOR
    }
}

impl Cache {
    /// A query from the neighbour shows that it has that MUID.
    pub(crate) fn on_query_from_neighbor(
        &self,
        now: Time,
        link: &Upstream,
        frame: &Frame<'_>,
    ) -> Vec<LinkEvent> {
        let muid = link.digester.muid(frame.muid);
        let mut muids = self.muids.lock(muid);
        let mut events = self.forget_if_expired(now, &mut muids, muid);
        match muids.get(muid) {
            None => muids.insert(muid, MuidRecord::of(frame, now, MuidOrigin::Unconfirmed)),
            Some(MuidRecord { entry_ref: Some(entry_ref), hops, .. }) => {
                // Our own copy comes back one hop further, on another link. Any other
                // copy was there first, and the neighbour will not answer ours.
                let is_echo = entry_ref.upstream.link != link.link && frame.hops == hops.wrapping_add(1);
                if !is_echo {
                    self.stop_taking_hits(now, entry_ref);
                    events.extend(self.release_followers(now, entry_ref));
                }
            }
            Some(_) => {}
        }
        drop(muids);
        events.extend(self.make_room(now));
        events
    }

    /// A follower's own query goes out after all.
    pub(crate) fn on_query_resent(&self, now: Time, link: &Upstream, frame: &Frame<'_>) -> Vec<LinkEvent> {
        if link.asking == Side::Inside {
            self.metrics.resent.inc();
        }
        let muid = link.digester.muid(frame.muid);
        let mut muids = self.muids.lock(muid);
        let mut events = self.forget_if_expired(now, &mut muids, muid);
        let is_first_copy = muids.get(muid).is_none();
        if is_first_copy {
            muids.insert(muid, MuidRecord::of(frame, now, MuidOrigin::Forwarded));
        }
        drop(muids);
        if is_first_copy {
            events.extend(self.note_leaf_query(now, link, frame, None));
        }
        link.note_forwarded(now, frame, Query::parse(frame.payload).as_ref());
        events.extend(self.make_room(now));
        events
    }

    /// A vendor message from the side that asks, which may tell the neighbour to stop a search.
    pub fn on_vendor_message(&self, now: Time, link: &Upstream, frame: &Frame<'_>) -> Vec<LinkEvent> {
        if !QueryStatus::parse(frame.payload).is_some_and(QueryStatus::ends_search) {
            return Vec::new();
        }
        let muid = link.digester.muid(frame.muid);
        match self.muids.lock(muid).get(muid) {
            Some(MuidRecord { entry_ref: Some(entry_ref), .. }) => self.cut_short(now, entry_ref),
            _ => Vec::new(),
        }
    }

    /// Notes that a known MUID is sent again with `ttl`. Tells whether the neighbour is sure to ignore this copy.
    pub(super) fn note_another_copy(&self, now: Time, ttl: Ttl, earlier: &mut MuidRecord) -> bool {
        if ttl > earlier.ttl {
            // From now on, hits cannot be told from those of the narrower search.
            earlier.ttl = ttl;
            if let Some(entry_ref) = &earlier.entry_ref {
                self.stop_taking_hits(now, entry_ref);
            }
            return false;
        }
        let usable_at = earlier.at + self.settings.load().usable_after;
        let may_be_lost = earlier
            .entry_ref
            .as_ref()
            .is_some_and(|entry_ref| entry_ref.upstream.failed_during(earlier.at..usable_at, now));
        earlier.origin == MuidOrigin::Forwarded && !may_be_lost
    }

    /// Whether `link` is a leaf's, and this MUID has gone out on any leaf's link.
    pub(super) fn went_to_an_ultrapeer(&self, now: Time, link: &Upstream, muid: Muid) -> bool {
        if !link.is_from_leaf() {
            return false;
        }
        let key = self.digester.muid(muid);
        self.muids.lock(key).get(key).is_some_and(|first| !first.is_expired(now))
    }

    /// A leaf's MUID has gone to one more ultrapeer, and fills the entry of `lead`, if any.
    ///
    /// A servent answers only the first copy of a MUID that reaches it, so from the second
    /// ultrapeer on, none returns the whole answer. The record is keyed without a neighbour.
    pub(super) fn note_leaf_query(
        &self,
        now: Time,
        link: &Upstream,
        frame: &Frame<'_>,
        entry_ref: Option<EntryRef>,
    ) -> Vec<LinkEvent> {
        if !link.is_from_leaf() {
            return Vec::new();
        }
        let key = self.digester.muid(frame.muid);
        let mut muids = self.muids.lock(key);
        let mut events = self.forget_if_expired(now, &mut muids, key);
        if let Some(first) = muids.get(key) {
            // `lead` is set only if both copies were decided at the same moment, on two threads.
            for entry_ref in [&first.entry_ref, &entry_ref].into_iter().flatten() {
                events.extend(self.cut_short(now, entry_ref));
            }
        } else {
            events.extend(self.shed_settled_muid(now, &mut muids));
            muids.insert(key, MuidRecord { entry_ref, ..MuidRecord::of(frame, now, MuidOrigin::Forwarded) });
        }
        events
    }

    pub(super) fn forget_if_expired(
        &self,
        now: Time,
        muids: &mut MuidTable,
        muid: MuidKey,
    ) -> Vec<LinkEvent> {
        if muids.get(muid).is_some_and(|record| record.is_expired(now)) {
            self.forget(now, muids, muid)
        } else {
            Vec::new()
        }
    }

    /// Hits for this MUID can no longer be matched with its entry or its followers.
    pub(super) fn forget(&self, now: Time, muids: &mut MuidTable, muid: MuidKey) -> Vec<LinkEvent> {
        let Some(MuidRecord { at, entry_ref: Some(entry_ref), .. }) = muids.remove(muid) else {
            return Vec::new();
        };
        let settings = self.settings.load();
        if now.since(at) < settings.usable_after.max(settings.share_for) {
            self.stop_taking_hits(now, &entry_ref);
        }
        self.release_followers(now, &entry_ref)
    }
}

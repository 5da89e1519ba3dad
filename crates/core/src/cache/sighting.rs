//! What the cache remembers of a MUID that crossed to or from a neighbour.
//!
//! These records are the paper's table of misses in flight, widened to every query, because a
//! neighbour is silent on a MUID that it has seen before, and that silence must not be cached.

use std::sync::Arc;
use std::time::Duration;

use hitgate_wire::{Frame, Muid, Query, QueryStatus, Ttl};

use super::digest::{EntryKey, MuidKey};
use super::shards::Weighed;
use super::table::Table;
use super::{Cache, Forwarder, Mail};
use crate::side::Side;
use crate::time::Time;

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

impl Cache {
    /// A query from the neighbour shows that it has that MUID.
    pub(crate) fn on_query_from_neighbor(&self, now: Time, link: &Forwarder, frame: &Frame<'_>) -> Vec<Mail> {
        let muid = link.digester.muid(frame.muid);
        let mut sightings = self.sightings.lock(muid);
        let mut mail = self.forget_if_expired(now, &mut sightings, muid);
        match sightings.get(muid) {
            None => sightings.insert(muid, Sighting::of(frame, now, Certainty::Unknown)),
            Some(Sighting { lead: Some(lead), hops, .. }) => {
                // Our own copy comes back one hop further, on another link. Any other
                // copy was there first, and the neighbour will not answer ours.
                let is_echo = lead.forwarder.link != link.link && frame.hops == hops.wrapping_add(1);
                if !is_echo {
                    self.stop_taking_hits(now, lead);
                    mail.extend(self.release_followers(now, lead));
                }
            }
            Some(_) => {}
        }
        drop(sightings);
        mail.extend(self.make_room(now));
        mail
    }

    /// A follower's own query goes out after all.
    pub(crate) fn on_query_resent(&self, now: Time, link: &Forwarder, frame: &Frame<'_>) -> Vec<Mail> {
        if link.asking == Side::Inside {
            self.figures.resent.inc();
        }
        let muid = link.digester.muid(frame.muid);
        let mut sightings = self.sightings.lock(muid);
        let mut mail = self.forget_if_expired(now, &mut sightings, muid);
        let is_first_copy = sightings.get(muid).is_none();
        if is_first_copy {
            sightings.insert(muid, Sighting::of(frame, now, Certainty::Sent));
        }
        drop(sightings);
        if is_first_copy {
            mail.extend(self.note_leaf_query(now, link, frame, None));
        }
        link.note_forwarded(now, frame, Query::parse(frame.payload).as_ref());
        mail.extend(self.make_room(now));
        mail
    }

    /// A vendor message from the side that asks, which may tell the neighbour to stop a search.
    pub fn on_vendor_message(&self, now: Time, link: &Forwarder, frame: &Frame<'_>) -> Vec<Mail> {
        if !QueryStatus::parse(frame.payload).is_some_and(QueryStatus::ends_search) {
            return Vec::new();
        }
        let muid = link.digester.muid(frame.muid);
        match self.sightings.lock(muid).get(muid) {
            Some(Sighting { lead: Some(lead), .. }) => self.cut_short(now, lead),
            _ => Vec::new(),
        }
    }

    /// Notes that a known MUID is sent again with `ttl`. Tells whether the neighbour is sure to ignore this copy.
    pub(super) fn note_another_copy(&self, now: Time, ttl: Ttl, earlier: &mut Sighting) -> bool {
        if ttl > earlier.ttl {
            // From now on, hits cannot be told from those of the narrower search.
            earlier.ttl = ttl;
            if let Some(lead) = &earlier.lead {
                self.stop_taking_hits(now, lead);
            }
            return false;
        }
        let usable_at = earlier.at + self.settings.load().usable_after;
        let may_be_lost = earlier
            .lead
            .as_ref()
            .is_some_and(|lead| lead.forwarder.failed_during(earlier.at..usable_at, now));
        earlier.neighbor_has_it == Certainty::Sent && !may_be_lost
    }

    /// Whether `link` is a leaf's, and this MUID has gone out on any leaf's link.
    pub(super) fn went_to_an_ultrapeer(&self, now: Time, link: &Forwarder, muid: Muid) -> bool {
        if !link.is_from_leaf() {
            return false;
        }
        let key = self.digester.muid(muid);
        self.sightings.lock(key).get(key).is_some_and(|first| !first.is_expired(now))
    }

    /// A leaf's MUID has gone to one more ultrapeer, and fills the entry of `lead`, if any.
    ///
    /// A servent answers only the first copy of a MUID that reaches it, so from the second
    /// ultrapeer on, none returns the whole answer. The record is keyed without a neighbour.
    pub(super) fn note_leaf_query(
        &self,
        now: Time,
        link: &Forwarder,
        frame: &Frame<'_>,
        lead: Option<Lead>,
    ) -> Vec<Mail> {
        if !link.is_from_leaf() {
            return Vec::new();
        }
        let key = self.digester.muid(frame.muid);
        let mut sightings = self.sightings.lock(key);
        let mut mail = self.forget_if_expired(now, &mut sightings, key);
        if let Some(first) = sightings.get(key) {
            // `lead` is set only if both copies were decided at the same moment, on two threads.
            for lead in [first.lead.take(), lead].iter().flatten() {
                mail.extend(self.cut_short(now, lead));
            }
        } else {
            mail.extend(self.shed_settled_muid(now, &mut sightings));
            sightings.insert(key, Sighting { lead, ..Sighting::of(frame, now, Certainty::Sent) });
        }
        mail
    }

    pub(super) fn forget_if_expired(&self, now: Time, sightings: &mut Sightings, muid: MuidKey) -> Vec<Mail> {
        if sightings.get(muid).is_some_and(|record| record.is_expired(now)) {
            self.forget(now, sightings, muid)
        } else {
            Vec::new()
        }
    }

    /// Hits for this MUID can no longer be matched with its entry or its followers.
    pub(super) fn forget(&self, now: Time, sightings: &mut Sightings, muid: MuidKey) -> Vec<Mail> {
        let Some(Sighting { at, lead: Some(lead), .. }) = sightings.remove(muid) else { return Vec::new() };
        let settings = self.settings.load();
        if now.since(at) < settings.usable_after.max(settings.share_for) {
            self.stop_taking_hits(now, &lead);
        }
        self.release_followers(now, &lead)
    }
}

//! Leaves' queries that ask for their hits by UDP, when the driver can see that UDP.
//!
//! Many ultrapeers turn such a query into an ordinary one, so all its hits come along the link after all. The query goes
//! out unchanged, and its entry is kept only if it has results and no source has answered by UDP.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hitgate_wire::{Datagram, Query};

use super::entry::Entry;
use super::muid::MuidRecord;
use super::{Cache, Discard, LinkEvent, Upstream};
use crate::side::Side;
use crate::time::Time;

/// The driver has passed on every datagram since this time. `Time::NEVER` if it sees none.
pub(super) struct DatagramWatch(AtomicU64);

impl Default for DatagramWatch {
    fn default() -> Self {
        Self(AtomicU64::new(Time::NEVER.0))
    }
}

impl Cache {
    /// From `now` on, the driver calls [`Cache::on_datagram`] for each announcement of out-of-band hits that goes inside.
    ///
    /// It calls this again whenever it may have missed one, which drops the entries of earlier out-of-band queries.
    pub fn watch_datagrams(&self, now: Time) {
        self.datagram_watch.0.store(now.0, Relaxed);
    }

    /// The driver no longer sees datagrams, so out-of-band queries bypass the cache again.
    pub fn stop_watching_datagrams(&self) {
        self.datagram_watch.0.store(Time::NEVER.0, Relaxed);
    }

    /// The payload of a UDP packet on its way inside. Any may be given: only an answer to a leaf's search has an effect.
    ///
    /// No address is needed, as the MUID names the search. A forged datagram can only cause a miss.
    pub fn on_datagram(&self, now: Time, payload: &[u8]) -> Vec<LinkEvent> {
        let Some(muid) = Datagram::parse(payload).and_then(|datagram| datagram.answered_search()) else {
            return Vec::new();
        };
        let key = self.digester.muid(muid);
        let mut muids = self.muids.lock(key);
        let Some(MuidRecord { entry_ref: Some(entry_ref), .. }) = muids.get(key) else { return Vec::new() };
        let mut entries = self.entries.lock(entry_ref.entry);
        if entries.get(entry_ref.entry).is_some_and(|entry| entry.leader == entry_ref.search) {
            self.discard(now, &mut entries, entry_ref.entry, Discard::Incomplete);
        }
        self.release_followers(Time::START, entry_ref)
    }

    /// Whether it would be seen if a source answered this out-of-band query by UDP.
    pub(super) fn sees_datagrams_for(&self, now: Time, link: &Upstream, query: &Query<'_>) -> bool {
        link.asking == Side::Inside
            && link.is_from_leaf()
            && self.datagram_watch.0.load(Relaxed) <= now.0
            && !query.has_ipv6_return_address()
    }

    /// Whether the entry's query was out of band, and an answer to it may have passed unseen.
    pub(super) fn may_have_missed_a_datagram(&self, entry: &Entry) -> bool {
        entry.is_out_of_band() && entry.opened.0 < self.datagram_watch.0.load(Relaxed)
    }
}

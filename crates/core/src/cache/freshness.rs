//! When an entry may be served: once it is whole, and for as long as it is fresh.
//!
//! No timer drops an entry. Whoever is about to use one validates it first.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::digest::EntryKey;
use super::entries::Entries;
use super::entry::{Entry, PendingAction};
use super::muid::EntryRef;
use super::refresh::TtrHistory;
use super::{Cache, Discard, LinkEvent};
use crate::time::Time;

/// How far a gateway in a cluster can be sure that it has missed no purge.
pub(super) struct PurgeLease {
    until: AtomicU64,
    serves_alone: AtomicBool,
}

impl Default for PurgeLease {
    fn default() -> Self {
        Self { until: AtomicU64::new(Time::NEVER.0), serves_alone: AtomicBool::new(false) }
    }
}

impl Cache {
    /// When the entry's hits have had their time to come.
    pub(super) fn usable_at(&self, entry: &Entry) -> Time {
        entry.opened + self.settings.load().usable_after
    }

    pub(super) fn is_usable(&self, now: Time, entry: &Entry) -> bool {
        now >= self.usable_at(entry) && entry.links().all(|link| link.has_acknowledged(entry.opened))
    }

    /// Until when the entry may be served if it gets no result.
    pub(super) fn silence_ends(&self, entry: &Entry) -> Time {
        entry.silence_limit().min(entry.opened + self.settings.load().empty_lifetime())
    }

    pub(super) fn expires_at(&self, entry: &Entry) -> Time {
        if entry.has_results() {
            entry.good_until(&self.policy).min(entry.opened + self.settings.load().lifetime)
        } else {
            // Even a silence that is never served has to last while results may still come.
            self.silence_ends(entry).max(self.usable_at(entry))
        }
    }

    pub(super) fn is_servable(&self, now: Time, entry: &Entry) -> bool {
        self.is_usable(now, entry) && self.discard_reason(now, entry).is_none()
    }

    /// Why the entry must never be served again, if so.
    pub(super) fn discard_reason(&self, now: Time, entry: &Entry) -> Option<Discard> {
        if now >= self.expires_at(entry) {
            Some(Discard::Expired)
        } else if self.has_failed(now, entry) {
            Some(Discard::Incomplete)
        } else {
            None
        }
    }

    /// Whether hits may have passed the entry by: one of its links failed too early, or a datagram was missed.
    fn has_failed(&self, now: Time, entry: &Entry) -> bool {
        let usable_at = self.usable_at(entry);
        entry.links().any(|link| link.failed_during(entry.opened..usable_at, now))
            || self.may_have_missed_a_datagram(entry)
    }

    /// The entry under `key`, unless it must never be served again. It is then dropped.
    pub(super) fn validate<'a>(
        &self,
        now: Time,
        entries: &'a mut Entries,
        key: EntryKey,
    ) -> Option<&'a Entry> {
        self.apply_pending_purges(now, entries, key);
        let entry = entries.get(key)?;
        if entry.pending == PendingAction::Compare {
            let is_an_answer = entry.has_results() || entry.silence_limit() > Time::START;
            if is_an_answer && self.is_usable(now, entry) && !self.has_failed(now, entry) {
                self.conclude_refresh(entries, key);
            }
        }
        let Some(reason) = self.discard_reason(now, entries.get(key)?) else { return entries.get(key) };
        self.discard(now, entries, key, reason);
        None
    }

    /// The same for a query. An entry that may have missed a purge is left alone until one asks for it.
    pub(super) fn validate_for_use<'a>(
        &self,
        now: Time,
        entries: &'a mut Entries,
        key: EntryKey,
    ) -> Option<&'a Entry> {
        if self.may_have_missed_a_purge(now, entries.get(key)?) {
            self.discard(now, entries, key, Discard::CutOff);
        }
        self.validate(now, entries, key)
    }

    /// Drops an entry. That it had results is remembered, so that a silence in their place is doubted.
    pub(super) fn discard(&self, now: Time, entries: &mut Entries, key: EntryKey, reason: Discard) {
        if let Some(entry) = entries.get(key)
            && entry.has_results()
            && entry.pending != PendingAction::Compare
        {
            let history = if reason == Discard::Expired && self.policy.obeys_ttr() {
                TtrHistory::with_results(now, entry, self.digester)
            } else {
                TtrHistory { left_at: now, ttr: self.policy.first_ttr(), results: None }
            };
            entries.remember(key, history);
        }
        entries.remove(key);
        self.metrics.discards[reason].inc();
    }

    /// Closes the entry that a query leads, or drops it if it is too young to be whole.
    pub(super) fn stop_taking_hits(&self, now: Time, entry_ref: &EntryRef) {
        let mut entries = self.entries.lock(entry_ref.entry);
        let Some(entry) = entries.get_mut(entry_ref.entry).filter(|entry| entry.leader == entry_ref.search)
        else {
            return;
        };
        entry.takes_hits = false;
        if now < self.usable_at(entry) {
            self.discard(now, &mut entries, entry_ref.entry, Discard::Incomplete);
        }
    }

    /// The neighbour returns no more of a search's answer. Unless the search had run its course, its entry is
    /// dropped and its followers ask for themselves.
    pub(super) fn cut_short(&self, now: Time, entry_ref: &EntryRef) -> Vec<LinkEvent> {
        let mut entries = self.entries.lock(entry_ref.entry);
        let is_incomplete = |entry: &Entry| {
            entry.leader == entry_ref.search
                && self.is_still_running(now, self.usable_at(entry), entry.last_hit_at())
        };
        if entries.get(entry_ref.entry).is_some_and(is_incomplete) {
            self.discard(now, &mut entries, entry_ref.entry, Discard::Incomplete);
        }
        self.release_if_cut_short(now, entry_ref)
    }

    /// A search has run its course once it is usable, and has had no hit for `usable_after`.
    pub(super) fn is_still_running(&self, now: Time, usable_at: Time, last_hit_at: Time) -> bool {
        now < usable_at.max(last_hit_at + self.settings.load().usable_after)
    }

    /// From `now` on, entries are served only as long as `trust_until` says.
    pub fn depend_on_purges(&self, now: Time, serves_alone: bool) {
        self.purge_lease.serves_alone.store(serves_alone, Relaxed);
        self.distrust_from(now);
    }

    pub fn trust_until(&self, until: Time) {
        self.purge_lease.until.store(until.0, Relaxed);
    }

    pub fn distrust_from(&self, now: Time) {
        self.purge_lease.until.fetch_min(now.0, Relaxed);
    }

    pub fn is_trusted(&self, now: Time) -> bool {
        now.0 < self.purge_lease.until.load(Relaxed)
    }

    /// A gateway that is cut off still answers with the silence that it has met since.
    pub(super) fn may_have_missed_a_purge(&self, now: Time, entry: &Entry) -> bool {
        let until = Time(self.purge_lease.until.load(Relaxed));
        now >= until
            && (entry.opened < until
                || !entry.hits().is_empty() && !self.purge_lease.serves_alone.load(Relaxed))
    }
}

//! How an entry's time to refresh (TTR) is learnt, by comparing each answer with the one before.
//!
//! Today's servents know no versions, but they leave. A result that is gone or new counts as a version missed.

use std::time::Duration;

use super::digest::{Digester, EntryKey};
use super::entries::Entries;
use super::entry::{CachedHit, Chore, Entry};
use super::{Cache, Discard};
use crate::consistency::Finding;
use crate::time::Time;

/// What is left of an entry with results, for the next one under its key.
#[derive(Clone, Copy)]
pub(super) struct History {
    pub(super) left_at: Time,
    pub(super) ttr: Duration,
    /// `None` if an INVALIDATION has told of the change already.
    pub(super) results: Option<Fingerprint>,
}

/// One bit for each result. It undercounts large differences, which all give the least TTR anyway.
#[derive(Clone, Copy)]
pub(super) struct Fingerprint([u64; 8]);

impl Fingerprint {
    fn of(entry: &Entry, digester: Digester) -> Self {
        let mut bits = [0; 8];
        for hit in entry.hits().iter().filter_map(CachedHit::parsed) {
            for result in &hit.results {
                let version = result.version().map(|stated| stated.version);
                let bit = digester.of((hit.servent, result.name, result.size, version)) as usize % 512;
                bits[bit / 64] |= 1 << (bit % 64);
            }
        }
        Self(bits)
    }

    /// A result that changed is both gone and new, and counts once.
    fn differences(self, other: Self) -> u32 {
        let only_in = |a: Self, b: Self| a.0.iter().zip(b.0).map(|(a, b)| (a & !b).count_ones()).sum::<u32>();
        only_in(self, other).max(only_in(other, self))
    }
}

impl Cache {
    /// Sets the TTR of a refreshed entry once its answer is whole, and then drops the entry if it must not be served.
    pub(super) fn review<'a>(&self, now: Time, entries: &'a mut Entries, key: EntryKey) -> Option<&'a Entry> {
        let entry = entries.get(key)?;
        let is_whole = || now >= self.usable_at(entry) && !entry.failed_before(self.usable_at(entry), now);
        if entry.chore == Chore::Compare && is_whole() {
            let results = Fingerprint::of(entry, self.digester);
            let missed =
                entries.histories.remove(key).and_then(|history| Some(history.results?.differences(results)));
            entries
                .get_mut(key)?
                .conclude_refresh(|ttr| missed.map_or(ttr, |missed| self.policy.ttr_after_poll(ttr, missed)));
            missed.iter().for_each(|&missed| {
                self.figures.refreshes[if missed == 0 { Finding::Unchanged } else { Finding::Changed }].inc()
            });
        }
        let entry = entries.get(key)?;
        let Some(reason) = self.flaw(now, entry) else { return entries.get(key) };
        if reason == Discard::Expired
            && !entry.hits().is_empty()
            && entry.chore != Chore::Compare
            && self.policy.obeys_ttr()
        {
            let history = History {
                left_at: now,
                ttr: entry.ttr(),
                results: Some(Fingerprint::of(entry, self.digester)),
            };
            entries.remember(key, history);
        }
        self.discard(entries, key, reason);
        None
    }

    /// The same for a query. An entry that may have missed a purge is left alone until one asks for it.
    pub(super) fn review_for_use<'a>(
        &self,
        now: Time,
        entries: &'a mut Entries,
        key: EntryKey,
    ) -> Option<&'a Entry> {
        if self.may_have_missed_a_purge(now, entries.get(key)?) {
            self.discard(entries, key, Discard::CutOff);
        }
        self.review(now, entries, key)
    }

    /// Drops an entry that an INVALIDATION has outdated. Anyone can name a file, so only a result that named the
    /// notice's origin earns a longer TTR.
    pub(super) fn purge(&self, now: Time, entries: &mut Entries, key: EntryKey, names_its_origin: bool) {
        if let Some(entry) = entries.get(key).filter(|_| names_its_origin && self.policy.obeys_ttr()) {
            let ttr = self.policy.ttr_after_invalidation(entry.ttr());
            entries.remember(key, History { left_at: now, ttr, results: None });
        }
        entries.remove(key);
        self.figures.purges.inc();
    }
}

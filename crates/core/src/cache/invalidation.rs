//! What an INVALIDATION does to the entries, without holding up the link that brought it.
//!
//! Anyone can name a file that thousands of entries list. So a link purges only a few itself, and leaves the name as
//! pending. Until [`Cache::finish_purges`] has run, each entry is checked against the pending names before it is used.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use hitgate_wire::{FileVersion, HitResult, Invalidation};

use super::digest::{EntryKey, NameKey};
use super::entries::Entries;
use super::refresh::TtrHistory;
use super::shards::MemoryUsage;
use super::{Cache, LinkEvent};
use crate::consistency;
use crate::time::Time;

/// The entries that a link reads for one INVALIDATION weigh at most this many bytes.
const MAX_BYTES_ON_A_LINK: usize = 32 << 10;

/// One shard of the names whose entries have not all been looked at, each with the generation of its last INVALIDATION.
#[derive(Default)]
pub(super) struct PendingPurges(BTreeMap<NameKey, u64>);

impl MemoryUsage for PendingPurges {
    fn bytes(&self) -> usize {
        // A slot in a tree whose nodes may be half empty.
        self.0.len() * 40
    }
}

impl Cache {
    /// Drops all entries that list a result which `notice` outdates, and returns their number. It is no work for a
    /// link's thread.
    pub fn on_invalidation(&self, now: Time, notice: &Invalidation<'_>) -> (usize, Vec<LinkEvent>) {
        let name = self.digester.name(notice.name);
        // Noted before the purge, so that a hit on another thread meets one or the other.
        self.invalidations.lock(name).record(now, notice);
        let purged = self.purge_listing(now, name, |_, result| outdates(notice, result));
        (purged, self.make_room(now))
    }

    /// The same with a bounded amount of work. `None` for another copy of a flood, which changes nothing.
    pub(crate) fn on_invalidation_from_link(
        &self,
        now: Time,
        notice: &Invalidation<'_>,
    ) -> Option<Vec<LinkEvent>> {
        let name = self.digester.name(notice.name);
        let mut recent = self.invalidations.lock(name);
        if recent.is_copy(now, notice) {
            return None;
        }
        recent.record(now, notice);
        drop(recent);

        let mut bytes_read = 0;
        self.entries.for_each(|entries| {
            let mut last = None;
            while bytes_read <= MAX_BYTES_ON_A_LINK
                && let Some(key) = entries.next_listing(name, last)
            {
                last = Some(key);
                bytes_read += entries.get(key).map_or(0, |entry| entry.heap_bytes());
                if bytes_read <= MAX_BYTES_ON_A_LINK {
                    self.purge_if_outdated(now, entries, key, |_, result| outdates(notice, result));
                }
            }
        });
        if bytes_read > MAX_BYTES_ON_A_LINK {
            // The generation rises under the shard's lock, so an entry that is checked for it meets the name.
            let mut pending = self.pending_purges.lock(name);
            pending.0.insert(name, self.purge_generation.fetch_add(1, Relaxed) + 1);
        }
        Some(self.make_room(now))
    }

    /// Purges what links have left pending. It is no work for a link's thread.
    pub(super) fn finish_purges(&self, now: Time) {
        let mut names = Vec::new();
        self.pending_purges.for_each(|pending| names.extend(pending.0.clone()));
        for (name, generation) in names {
            self.purge_listing(now, name, |asked_at, result| {
                self.digester.name(result.name) == name
                    && self.is_overtaken(now, asked_at, result.name, result.version())
            });
            let mut pending = self.pending_purges.lock(name);
            if pending.0.get(&name) == Some(&generation) {
                pending.0.remove(&name);
            }
        }
    }

    /// Drops the entry if a pending name outdates it. It is read once for each generation, however often it is asked for.
    pub(super) fn apply_pending_purges(&self, now: Time, entries: &mut Entries, key: EntryKey) {
        if self.pending_purges.bytes() == 0 {
            return;
        }
        let generation = self.purge_generation.load(Relaxed);
        if entries.get_mut(key).is_some_and(|entry| entry.note_checked_for(generation)) {
            self.purge_if_outdated(now, entries, key, |asked_at, result| {
                let name = self.digester.name(result.name);
                let is_pending = self.pending_purges.lock(name).0.contains_key(&name);
                is_pending && self.is_overtaken(now, asked_at, result.name, result.version())
            });
        }
    }

    /// Whether an INVALIDATION has outdated a result of a query that went out at `asked_at`.
    pub(super) fn is_overtaken(
        &self,
        now: Time,
        asked_at: Time,
        name: &[u8],
        version: Option<FileVersion>,
    ) -> bool {
        self.invalidations.lock(self.digester.name(name)).overtook(now, asked_at, name, version)
    }

    /// Reads each entry that lists `name`, with the lock let go between them. Returns the number dropped.
    fn purge_listing(
        &self,
        now: Time,
        name: NameKey,
        is_outdated: impl Fn(Time, &HitResult<'_>) -> bool,
    ) -> usize {
        let (mut last, mut purged) = (None, 0);
        self.entries.sweep_by(1, |entries| {
            last = entries.next_listing(name, last);
            let Some(key) = last else { return false };
            if self.purge_if_outdated(now, entries, key, &is_outdated) {
                purged += 1;
            }
            true
        });
        purged
    }

    /// `is_outdated` is given each result, and the time of the entry's query. Tells whether the entry was dropped.
    fn purge_if_outdated(
        &self,
        now: Time,
        entries: &mut Entries,
        key: EntryKey,
        is_outdated: impl Fn(Time, &HitResult<'_>) -> bool,
    ) -> bool {
        let Some(entry) = entries.get(key) else { return false };
        let Some(result) = entry.results().find(|result| is_outdated(entry.opened, result)) else {
            return false;
        };
        // Anyone can name a file, so only a result that named the INVALIDATION's origin earns a longer TTR.
        let ttr = if result.version().is_some() && self.policy.obeys_ttr() {
            self.policy.ttr_after_invalidation(entry.ttr())
        } else {
            self.policy.first_ttr()
        };
        entries.remember(key, TtrHistory { left_at: now, ttr, results: None });
        entries.remove(key);
        self.metrics.purges.inc();
        true
    }
}

fn outdates(notice: &Invalidation<'_>, result: &HitResult<'_>) -> bool {
    result.name == notice.name
        && consistency::outdates(notice, result.version().map(|stated| (stated.origin, stated.version)))
}

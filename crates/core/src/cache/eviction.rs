//! The memory budget, and how things leave the cache: by age, for room, or with their link.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use strum::VariantArray;

use super::entries::Entries;
use super::muid::{MuidRecord, MuidTable};
use super::shards::MemoryUsage;
use super::{Cache, LinkEvent, Pool, Upstream};
use crate::time::Time;

// Each share is the budget divided by this number.
pub(super) const INVALIDATIONS_SHARE: usize = 32;
pub(super) const FOLLOWERS_SHARE: usize = 8;
const ONE_ENTRY_SHARE: usize = 8;
/// What is left to the cache however much the allocator wastes.
const LEAST_SHARE: usize = 4;
/// Beyond this, MUIDs whose hits have had time to come make way: for a new one, or for entries.
const SETTLED_MUIDS_SHARE: usize = 8;
/// Beyond this, even MUIDs in flight make way.
const ALL_MUIDS_SHARE: usize = 2;

/// Beyond this share of the entries' memory, what is left of expired ones makes way.
const HISTORIES_SHARE: usize = 16;
const HISTORY_KEPT: Duration = Duration::from_secs(2 * 3600);

/// Bounds what one query can put in a link's queue.
const LARGEST_ENTRY: usize = 1 << 20;

impl Cache {
    /// The link has passed nothing since `at`.
    pub(crate) fn close_link(&self, at: Time, link: &Upstream) -> Vec<LinkEvent> {
        let at = at.min(link.stuck_since(at));
        link.charge_to(&self.closed_link_bytes);
        let mut events: Vec<_> =
            link.close(at).into_iter().flat_map(|waiters| self.release(at, waiters)).collect();
        events.extend(self.make_room(at));
        events
    }

    /// A slow reader must not keep the askers of other links waiting.
    fn release_from_stalled_links(&self, now: Time) -> Vec<LinkEvent> {
        let open: Vec<_> = {
            let mut links = self.open_links.lock();
            links.retain(|link| link.upgrade().is_some_and(|link| !link.is_closed()));
            links.iter().filter_map(Weak::upgrade).collect()
        };
        let mut events = Vec::new();
        for link in open {
            let since = link.stuck_since(now);
            if since < Time::NEVER {
                for waiters in link.take_unsettled_waiters(since) {
                    events.extend(self.release(since, waiters));
                }
            }
        }
        events
    }

    /// Frees what has expired. Nothing expired is ever served, whether this is called or not.
    pub fn expire(&self, now: Time) -> Vec<LinkEvent> {
        self.finish_purges(now);
        let mut events = self.release_from_stalled_links(now);
        self.muids.sweep(|muids| {
            let released = self.forget_oldest_if(now, muids, |oldest| oldest.is_expired(now));
            released.map(|released| events.extend(released)).is_some()
        });
        self.entries.sweep(|entries| {
            let oldest = entries.least_recently_used().map(|(key, _)| key);
            oldest.is_some_and(|key| self.validate(now, entries, key).is_none())
                || entries.forget_oldest_history_if(|history| now.since(history.left_at) >= HISTORY_KEPT)
        });
        events.extend(self.lower_budget(now));
        let notices_bytes = self.budget() / INVALIDATIONS_SHARE / self.invalidations.count();
        self.invalidations.for_each(|invalidations| {
            invalidations.expire(now);
            invalidations.limit_to(notices_bytes);
        });
        events.extend(self.make_room(now));
        events
    }

    /// Leaves `bytes` of `max_memory` unused from now on, and evicts for it. It is no work for a link's thread.
    pub fn withhold(&self, now: Time, bytes: usize) -> Vec<LinkEvent> {
        self.withheld.store(bytes, Relaxed);
        self.lower_budget(now)
    }

    /// Goes down to a new budget in steps, so that no link finds much to evict.
    fn lower_budget(&self, now: Time) -> Vec<LinkEvent> {
        const STEP: usize = 4 << 10;
        let mut events = Vec::new();
        loop {
            let most = self.settings.load().budget();
            let wanted = most.saturating_sub(self.withheld.load(Relaxed)).max(most / LEAST_SHARE);
            let next = self.budget().min(self.bytes()).saturating_sub(STEP).max(wanted);
            self.budget.store(next, Relaxed);
            events.extend(self.make_room(now));
            if next == wanted {
                return events;
            }
        }
    }

    /// Brings the gauges up to date.
    pub fn measure(&self) {
        let mut count = 0;
        self.entries.for_each(|entries| count += entries.len());
        self.metrics.entries.set(count as i64);
        self.metrics.memory_limit.set(self.settings.load().max_memory.try_into().unwrap_or(i64::MAX));
        for (pool, gauge) in self.metrics.memory.iter() {
            gauge.set(self.bytes_in(pool) as i64);
        }
    }

    pub fn bytes(&self) -> usize {
        Pool::VARIANTS.iter().map(|&pool| self.bytes_in(pool)).sum()
    }

    fn bytes_in(&self, pool: Pool) -> usize {
        match pool {
            Pool::Entries => self.entries.bytes() + self.closed_link_bytes.load(Relaxed),
            Pool::Muids => self.muids.bytes(),
            Pool::Followers => self.follower_bytes.load(Relaxed),
            Pool::Invalidations => self.invalidations.bytes() + self.pending_purges.bytes(),
        }
    }

    pub(super) fn largest_entry(&self) -> usize {
        LARGEST_ENTRY.min(self.budget() / ONE_ENTRY_SHARE)
    }

    /// Evicts until the cache is within its budget. Must be called with no lock held.
    pub(super) fn make_room(&self, now: Time) -> Vec<LinkEvent> {
        // Read once, or a link would chase a budget that is being lowered all the way down.
        let budget = self.budget();
        let mut events = Vec::new();
        while self.bytes() > budget {
            let muid_bytes = self.muids.bytes();
            let mut forget_oldest_if = |may_go: &dyn Fn(&MuidRecord) -> bool| {
                self.muids.shrink(|muids| {
                    self.forget_oldest_if(now, muids, may_go)
                        .map(|released| events.extend(released))
                        .is_some()
                })
            };
            let has_freed = muid_bytes > budget / SETTLED_MUIDS_SHARE
                && forget_oldest_if(&|oldest| {
                    muid_bytes > budget / ALL_MUIDS_SHARE || self.is_settled(now, oldest)
                })
                || self.entries.shrink(|entries| self.evict(now, entries))

// Without entries, it is the MUIDs that keep closed links.
|| self.entries.bytes() == 0 && forget_oldest_if(&|_| true);
            if !has_freed {
                // Only while other threads are changing the shards; they make room in turn.
                break;
            }
        }
        events
    }

    /// The same for a caller that cannot pass events on, so it evicts only entries.
    pub(super) fn evict_for_room(&self, now: Time) {
        let budget = self.budget();
        while self.bytes() > budget && self.entries.shrink(|entries| self.evict(now, entries)) {}
    }

    /// Keeps MUIDs to their share. To be called with each new MUID of the shard.
    pub(super) fn shed_settled_muid(&self, now: Time, muids: &mut MuidTable) -> Vec<LinkEvent> {
        if self.muids.bytes() <= self.budget() / SETTLED_MUIDS_SHARE {
            return Vec::new();
        }
        self.forget_oldest_if(now, muids, |oldest| self.is_settled(now, oldest)).unwrap_or_default()
    }

    /// Whether the hits for a MUID have had their time to come.
    fn is_settled(&self, now: Time, record: &MuidRecord) -> bool {
        now.since(record.at) >= self.settings.load().usable_after
    }

    /// False if the shard has nothing to evict.
    fn evict(&self, now: Time, entries: &mut Entries) -> bool {
        if entries.histories.bytes() > entries.bytes() / HISTORIES_SHARE {
            return entries.forget_oldest_history_if(|_| true);
        }
        let Some((key, entry)) = entries.least_recently_used() else { return false };
        match self.discard_reason(now, entry) {
            Some(reason) => self.discard(now, entries, key, reason),
            None => {
                entries.remove(key);
                self.metrics.evictions.inc();
            }
        }
        true
    }

    /// `None` if no MUID was forgotten.
    fn forget_oldest_if(
        &self,
        now: Time,
        muids: &mut MuidTable,
        may_go: impl Fn(&MuidRecord) -> bool,
    ) -> Option<Vec<LinkEvent>> {
        let (muid, _) = muids.oldest().filter(|(_, oldest)| may_go(oldest))?;
        Some(self.forget(now, muids, muid))
    }
}

//! How things leave the cache: by age, for room, or with their link.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use strum::VariantArray;

use super::digest::{EntryKey, MuidKey};
use super::entries::Entries;
use super::entry::Entry;
use super::forwarder::{Follower, Party};
use super::shards::Weighed;
use super::sighting::{Lead, Sighting, Sightings};
use super::{Cache, Discard, Forwarder, Mail, Pool};
use crate::time::Time;

// Each share is the budget divided by this number.
pub(super) const NOTICES_SHARE: usize = 32;
const FOLLOWERS_SHARE: usize = 8;
const ONE_ENTRY_SHARE: usize = 8;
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
    pub(crate) fn close_link(&self, at: Time, link: &Forwarder, mail: &mut Vec<Mail>) {
        let at = at.min(link.stuck_since(at));
        link.close(at).for_each(|party| self.release(at, Some(party), mail));
    }

    /// A slow reader must not keep the askers of other links waiting.
    fn release_from_stalled_links(&self, now: Time, mail: &mut Vec<Mail>) {
        let open: Vec<_> = {
            let mut links = self.open_links.lock();
            links.retain(|link| link.upgrade().is_some_and(|link| !link.is_closed()));
            links.iter().filter_map(Weak::upgrade).collect()
        };
        for link in open {
            let since = link.stuck_since(now);
            if since < Time::NEVER {
                link.disband_unsettled(since)
                    .into_iter()
                    .for_each(|party| self.release(since, Some(party), mail));
            }
        }
    }

    /// Frees what has expired. Nothing expired is ever served, whether this is called or not.
    pub(crate) fn expire(&self, now: Time, mail: &mut Vec<Mail>) {
        self.release_from_stalled_links(now, mail);
        self.sightings
            .sweep(|sightings| self.forget_oldest_if(now, sightings, mail, |oldest| oldest.is_expired(now)));
        self.entries.sweep(|entries| {
            let oldest = entries.least_recently_used().map(|(key, _)| key);
            oldest.is_some_and(|key| self.review(now, entries, key).is_none())
                || entries.forget_oldest_history_if(|history| now.since(history.left_at) >= HISTORY_KEPT)
        });
        self.lower_budget(now, mail);
        let notices_bytes = self.budget() / NOTICES_SHARE / self.notices.count();
        self.notices.for_each(|notices| {
            notices.expire(now);
            notices.limit_to(notices_bytes);
        });
        self.make_room(now, mail);
    }

    /// Goes down to a new `max_memory` in steps, so that no link finds much to evict.
    fn lower_budget(&self, now: Time, mail: &mut Vec<Mail>) {
        const STEP: usize = 4 << 10;
        loop {
            let wanted = self.settings.load().budget();
            let next = self.budget().min(self.bytes()).saturating_sub(STEP).max(wanted);
            self.budget.store(next, Relaxed);
            self.make_room(now, mail);
            if next == wanted {
                return;
            }
        }
    }

    /// Brings the gauges up to date.
    pub(crate) fn measure(&self) {
        let mut count = 0;
        self.entries.for_each(|entries| count += entries.len());
        self.figures.entries.set(count as i64);
        self.figures.memory_limit.set(self.settings.load().max_memory.try_into().unwrap_or(i64::MAX));
        for (pool, gauge) in self.figures.memory.iter() {
            gauge.set(self.bytes_in(pool) as i64);
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        Pool::VARIANTS.iter().map(|&pool| self.bytes_in(pool)).sum()
    }

    fn bytes_in(&self, pool: Pool) -> usize {
        match pool {
            Pool::Entries => self.entries.bytes(),
            Pool::Muids => self.sightings.bytes(),
            Pool::Followers => self.follower_bytes.load(Relaxed),
            Pool::Invalidations => self.notices.bytes(),
        }
    }

    pub(super) fn largest_entry(&self) -> usize {
        LARGEST_ENTRY.min(self.budget() / ONE_ENTRY_SHARE)
    }

    pub(super) fn usable_at(&self, entry: &Entry) -> Time {
        entry.opened + self.settings.load().usable_after
    }

    pub(super) fn expires_at(&self, entry: &Entry) -> Time {
        entry.good_until(&self.policy).min(entry.opened + self.settings.load().lifetime)
    }

    pub(super) fn is_servable(&self, now: Time, entry: &Entry) -> bool {
        now >= self.usable_at(entry) && self.flaw(now, entry).is_none()
    }

    /// Why the entry must not be served, if so.
    pub(super) fn flaw(&self, now: Time, entry: &Entry) -> Option<Discard> {
        if now >= self.expires_at(entry) {
            return Some(Discard::Expired);
        }
        entry.failed_before(self.usable_at(entry), now).then_some(Discard::Incomplete)
    }

    pub(super) fn discard(&self, entries: &mut Entries, key: EntryKey, reason: Discard) {
        entries.remove(key);
        self.figures.discards[reason].inc();
    }

    /// Must be called with no lock held.
    pub(super) fn make_room(&self, now: Time, mail: &mut Vec<Mail>) {
        // Read once, or a link would chase a budget that is being lowered all the way down.
        let budget = self.budget();
        while self.bytes() > budget {
            let muid_bytes = self.sightings.bytes();
            let may_go = |oldest: &Sighting| {
                muid_bytes > budget / ALL_MUIDS_SHARE
                    || now.since(oldest.at) >= self.settings.load().usable_after
            };
            let forgot = muid_bytes > budget / SETTLED_MUIDS_SHARE
                && self.sightings.shrink(|sightings| self.forget_oldest_if(now, sightings, mail, may_go));
            if !forgot && !self.entries.shrink(|entries| self.evict(now, entries)) {
                // Only while other threads are changing the shards; they make room in turn.
                return;
            }
        }
    }

    /// The same for a caller that can carry no mail.
    pub(super) fn evict_for_room(&self, now: Time) {
        let budget = self.budget();
        while self.bytes() > budget && self.entries.shrink(|entries| self.evict(now, entries)) {}
    }

    /// To be called with each new MUID of the shard.
    pub(super) fn shed_settled_muid(&self, now: Time, sightings: &mut Sightings, mail: &mut Vec<Mail>) {
        if self.sightings.bytes() > self.budget() / SETTLED_MUIDS_SHARE {
            let settings = self.settings.load();
            self.forget_oldest_if(now, sightings, mail, |oldest| {
                now.since(oldest.at) >= settings.usable_after
            });
        }
    }

    fn evict(&self, now: Time, entries: &mut Entries) -> bool {
        if entries.histories.bytes() > entries.bytes() / HISTORIES_SHARE {
            return entries.forget_oldest_history_if(|_| true);
        }
        let Some((key, entry)) = entries.least_recently_used() else { return false };
        match self.flaw(now, entry) {
            Some(reason) => self.discard(entries, key, reason),
            None => {
                entries.remove(key);
                self.figures.evictions.inc();
            }
        }
        true
    }

    pub(super) fn live_sighting<'a>(
        &self,
        now: Time,
        sightings: &'a mut Sightings,
        muid: MuidKey,
        mail: &mut Vec<Mail>,
    ) -> Option<&'a mut Sighting> {
        if sightings.get(muid)?.is_expired(now) {
            self.forget(now, sightings, muid, mail);
        }
        sightings.get(muid)
    }

    fn forget_oldest_if(
        &self,
        now: Time,
        sightings: &mut Sightings,
        mail: &mut Vec<Mail>,
        may_go: impl Fn(&Sighting) -> bool,
    ) -> bool {
        let oldest = sightings.oldest().filter(|(_, oldest)| may_go(oldest)).map(|(muid, _)| muid);
        oldest.map(|muid| self.forget(now, sightings, muid, mail)).is_some()
    }

    fn forget(&self, now: Time, sightings: &mut Sightings, muid: MuidKey, mail: &mut Vec<Mail>) {
        let Some(Sighting { at, lead: Some(lead), .. }) = sightings.remove(muid) else { return };
        let settings = self.settings.load();
        if now.since(at) < settings.usable_after.max(settings.share_for) {
            self.stop_taking_hits(now, &lead);
        }
        self.release(now, lead.forwarder.disband(lead.search), mail);
    }

    /// No more hits of this query can be expected.
    pub(super) fn abandon(&self, now: Time, lead: &Lead, mail: &mut Vec<Mail>) {
        self.stop_taking_hits(now, lead);
        self.release(now, lead.forwarder.disband(lead.search), mail);
    }

    /// Closes the entry that a query leads, or drops it if it is too young to be whole.
    pub(super) fn stop_taking_hits(&self, now: Time, &Lead { entry: key, search: leader, .. }: &Lead) {
        self.entries.with(key, |entries| match entries.get(key).filter(|entry| entry.leader == leader) {
            Some(entry) if now < self.usable_at(entry) => self.discard(entries, key, Discard::Incomplete),
            Some(_) => drop(entries.update(key, |entry| entry.takes_hits = false)),
            None => {}
        });
    }

    pub(super) fn followers_have_room_to_spare(&self) -> bool {
        self.follower_bytes.load(Relaxed) < self.budget() / FOLLOWERS_SHARE / 4
    }

    /// Runs `join` if the followers' share has room, and keeps the room if it succeeds.
    pub(super) fn reserve_for_follower(&self, bytes: usize, join: impl FnOnce() -> bool) -> bool {
        let joined = self.follower_bytes.fetch_add(bytes, Relaxed) + bytes <= self.budget() / FOLLOWERS_SHARE
            && join();
        if !joined {
            self.follower_bytes.fetch_sub(bytes, Relaxed);
        }
        joined
    }

    /// Lets followers go whose leader got hits until `at`. If that was too short, they ask for themselves.
    pub(super) fn release(&self, at: Time, party: Option<Party>, mail: &mut Vec<Mail>) {
        let Some(Party { usable_at, followers }) = party else { return };
        let bytes = followers.iter().map(|follower| Follower::bytes_for(follower.query.len())).sum();
        self.follower_bytes.fetch_sub(bytes, Relaxed);
        if at < usable_at {
            mail.extend(
                followers.into_iter().filter(|follower| follower.is_unanswered).map(Follower::into_resend),
            );
        }
    }
}

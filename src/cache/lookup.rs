//! Which entry a query belongs to, and what that entry gives it.

use std::sync::Arc;

use super::digest::{EntryKey, MuidKey};
use super::entries::Entries;
use super::entry::{Chore, Entry};
use super::forwarder::Follower;
use super::sighting::{Lead, Sighting};
use super::{Asker, Cache, Discard, Forwarder, Reason, Settings, SpeedAdjustment, Verdict};
use crate::time::Time;
use crate::wire::{Frame, Query, Terms, Ttl};

/// Servents send no higher TTL.
pub(super) const HIGHEST_TTL: u8 = 7;

/// A query that may be cached, and that is new to its neighbour.
pub(super) struct Lookup<'a> {
    pub(super) now: Time,
    pub(super) settings: &'a Settings,
    pub(super) link: &'a Arc<Forwarder>,
    pub(super) frame: &'a Frame<'a>,
    /// As it will go out, but for its minimum speed.
    pub(super) query: Query<'a>,
    /// Still without its TTL.
    pub(super) key: EntryKey,
    /// Its MUID, as all the links that share entries know it.
    pub(super) search: MuidKey,
}

impl Cache {
    pub(super) fn look_up(&self, asked: &Lookup<'_>, sighting: &mut Sighting) -> (Reason, Verdict) {
        let settings = asked.settings;
        let (ttl, base) = (asked.frame.ttl, asked.key);
        let key = base.with_ttl(ttl);
        self.entries.with(key, |entries| {
            let higher = (ttl.0.saturating_add(1)..=HIGHEST_TTL).filter(|_| settings.subsume_ttl);
            self.consult_own(asked, entries, key, sighting)
                .or_else(|| {
                    higher
                        .into_iter()
                        .find_map(|ttl| self.consult_higher(asked, entries, base.with_ttl(Ttl(ttl))))
                })
                .unwrap_or_else(|| self.open(asked, entries, key, sighting))
        })
    }

    /// `None` if it cannot help; there is then no entry under `key`.
    fn consult_own(
        &self,
        asked: &Lookup<'_>,
        entries: &mut Entries,
        key: EntryKey,
        sighting: &mut Sighting,
    ) -> Option<(Reason, Verdict)> {
        let entry = self.review_for_use(asked.now, entries, key)?;
        if entry.leader == asked.search && asked.link.shares_entries {
            let (forwarder, speed_floor) = (entry.forwarder.clone(), entry.speed_floor);
            let has_joined =
                entries.update(key, |entry| entry.takes_hits && entry.add_sibling(asked.now, asked.link))?;
            let lead = Lead { entry: key, search: asked.search, forwarder };
            return Some(if has_joined {
                (Reason::FurtherLink, lead_out(asked, lead, speed_floor, sighting))
            } else {
                (Reason::EntryClosed, Verdict::Forward)
            });
        }
        if asked.query.min_speed() < entry.speed_floor && entry.answered_up_to(asked.search).is_none() {
            self.discard(entries, key, Discard::LowerSpeed);
            return None;
        }
        self.answer(asked, entries, key, u16::MAX).or(Some((Reason::EntryTooYoung, Verdict::Forward)))
    }

    fn consult_higher(
        &self,
        asked: &Lookup<'_>,
        entries: &mut Entries,
        key: EntryKey,
    ) -> Option<(Reason, Verdict)> {
        self.review_for_use(asked.now, entries, key)
            .filter(|entry| entry.leader != asked.search && entry.speed_floor <= asked.query.min_speed())?;
        self.answer(asked, entries, key, asked.reach_of(asked.frame.ttl))
    }

    /// Gives hits with fewer hops than `beyond`. `None` if the entry is too young, and cannot be joined.
    fn answer(
        &self,
        asked: &Lookup<'_>,
        entries: &mut Entries,
        key: EntryKey,
        beyond: u16,
    ) -> Option<(Reason, Verdict)> {
        let (entry, Frame { muid, ttl, hops, .. }) = (entries.get(key)?, *asked.frame);
        let had = entry.answered_up_to(asked.search);
        if had >= Some(ttl) {
            return Some((Reason::AlreadyAnswered, Verdict::Drop));
        }
        let reach = (had.map_or(0, |ttl| asked.reach_of(ttl)), beyond);
        let asker = Asker {
            side: asked.link.asking,
            muid,
            hops,
            min_speed: asked.query.min_speed(),
            route: asked.link.route,
            reach,
        };
        let settings = asked.settings;
        let reason = if asked.now >= self.usable_at(entry) {
            // An ultrapeer goes on asking for a minute or so. Old-style floods are over in seconds.
            let may_grow = asked.now < entry.opened + settings.share_for
                && matches!(asked.query.terms, Terms::Flags(_))
                && entry.takes_hits;
            // The entry is whole by the usual rule, so a crowd that finds no room is still answered.
            if settings.coalesce && may_grow && self.followers_have_room_to_spare() {
                self.follow(asked, asker, entry);
            }
            self.figures.served_age.observe(asked.now.since(entry.opened).as_secs_f64());
            if beyond == u16::MAX { Reason::UsableEntry } else { Reason::EntryForHigherTtl }
        } else if settings.coalesce && self.follow(asked, asker, entry) {
            Reason::QueryInFlight
        } else {
            return None;
        };
        let hits = entries.update(key, |entry| entry.answer(asked.search, ttl, asker))?;
        Some((reason, Verdict::Answer(asker, hits)))
    }

    fn follow(&self, asked: &Lookup<'_>, asker: Asker, entry: &Entry) -> bool {
        self.reserve_for_follower(Follower::bytes_for(asked.frame.wire_len()), || {
            let follower = Follower {
                link: asked.link.link,
                asker,
                is_unanswered: asked.now < self.usable_at(entry),
                query: asked.frame.to_vec().into(),
            };
            entry.forwarder.join(entry.leader, self.usable_at(entry), follower)
        })
    }

    fn open(
        &self,
        asked: &Lookup<'_>,
        entries: &mut Entries,
        key: EntryKey,
        sighting: &mut Sighting,
    ) -> (Reason, Verdict) {
        let speed_floor = match asked.settings.min_speed {
            SpeedAdjustment::OneTime => 0,
            SpeedAdjustment::Incremental => asked.query.min_speed(),
        };
        let learnt = entries.histories.get(key).map(|history| history.ttr);
        let ttr = learnt.unwrap_or_else(|| self.policy.first_ttr());
        let chore = if learnt.is_some() { Chore::Compare } else { Chore::Share };
        entries.open(key, Entry::new(asked.now, asked.search, asked.link.clone(), speed_floor, ttr, chore));
        let lead = Lead { entry: key, search: asked.search, forwarder: asked.link.clone() };
        (
            if learnt.is_some() { Reason::Refresh } else { Reason::NoEntry },
            lead_out(asked, lead, speed_floor, sighting),
        )
    }
}

/// Sends the query out so that its hits fill an entry.
fn lead_out(asked: &Lookup<'_>, lead: Lead, speed_floor: u16, sighting: &mut Sighting) -> Verdict {
    sighting.lead = Some(lead);
    let mut query = asked.query;
    if speed_floor != query.min_speed() {
        sighting.hidden_min_speed = query.min_speed();
        query.terms = Terms::MinSpeed(speed_floor);
    }
    let is_unchanged =
        asked.frame.payload.starts_with(&query.terms.to_bytes()) && asked.frame.payload.len() == query.len();
    if is_unchanged { Verdict::Forward } else { Verdict::ForwardAs(query.to_vec()) }
}

impl Lookup<'_> {
    /// The least hops of a hit that `ttl` does not reach. Servents that send flags have leaves, one hop past the TTL.
    fn reach_of(&self, ttl: Ttl) -> u16 {
        u16::from(ttl.0) + u16::from(matches!(self.query.terms, Terms::Flags(_)))
    }
}

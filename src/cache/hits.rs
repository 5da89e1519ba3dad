//! How hits get into entries, and how an INVALIDATION gets them out.

use std::time::Duration;

use super::entries::Entries;
use super::entry::ShelfLife;
use super::sighting::{Certainty, Lead};
use super::{Cache, CachedHit, Discard, Forwarder, Letter, Mail};
use crate::consistency;
use crate::time::Time;
use crate::wire::{FileVersion, Frame, Hit, HitResult, Invalidation};

/// Servents keep the route for a PUSH for 7 to 14 minutes after the hit passed.
const PUSH_ROUTE_LIFETIME: Duration = Duration::from_secs(5 * 60);

/// What becomes of a hit from a neighbour.
pub(crate) enum Delivery {
    /// It goes on to the servent, whose query had come this far, if that is known.
    Pass { query_hops: Option<u8> },
    /// Its source is slower than the servent asked for.
    Withhold,
}

impl Cache {
    pub(crate) fn on_hit(
        &self,
        now: Time,
        link: &Forwarder,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) -> Delivery {
        let muid = link.digester.muid(frame.muid);
        let hit = Hit::parse(frame.payload);
        if frame.hops == 0 {
            self.note_answers(link);
        }
        let delivery = self.sightings.with(muid, |sightings| {
            let sighting = self.live_sighting(now, sightings, muid, mail);
            let Some(sighting) = sighting.filter(|sighting| sighting.neighbor_has_it == Certainty::Sent)
            else {
                return Delivery::Pass { query_hops: None };
            };
            self.figures.hit_delay.observe(now.since(sighting.at).as_secs_f64());
            match (&sighting.lead, &hit) {
                (Some(lead), Some(hit)) => {
                    self.share(now, sighting.at, lead, CachedHit::copy_of(frame, hit, link.route), hit, mail)
                }
                (Some(lead), None) => self.entries.with(lead.entry, |entries| {
                    if entries
                        .get(lead.entry)
                        .is_some_and(|entry| entry.leader == lead.search && entry.takes_hits)
                    {
                        self.discard(entries, lead.entry, Discard::UnparsableHit);
                    }
                    // What cannot be read cannot be filtered for the followers either.
                    self.release(Time::START, lead.forwarder.disband(lead.search), mail);
                }),
                (None, _) => {}
            }
            match hit.as_ref().is_none_or(|hit| hit.speed >= sighting.hidden_min_speed.into()) {
                true => Delivery::Pass { query_hops: Some(sighting.hops) },
                false => Delivery::Withhold,
            }
        });
        self.make_room(now, mail);
        delivery
    }

    /// Returns the number of entries purged.
    pub(crate) fn on_invalidation(
        &self,
        now: Time,
        notice: &Invalidation<'_>,
        mail: &mut Vec<Mail>,
    ) -> usize {
        let mut purged = 0;
        // Noted before the purge, so that a hit on another thread meets one or the other.
        let name = self.digester.name(notice.name);
        self.notices.with(name, |notices| notices.record(now, notice));
        self.entries.for_each(|entries| {
            for key in entries.listing(name) {
                let stated =
                    |result: &HitResult<'_>| result.version().map(|stated| (stated.origin, stated.version));
                let is_outdated = |result: &HitResult<'_>| {
                    result.name == notice.name && consistency::outdates(notice, stated(result))
                };
                let outdated = entries.get(key).and_then(|entry| entry.results().find(is_outdated));
                if let Some(names_its_origin) = outdated.map(|result| result.version().is_some()) {
                    self.purge(now, entries, key, names_its_origin);
                    purged += 1;
                }
            }
        });
        self.make_room(now, mail);
        purged
    }

    /// Whether an INVALIDATION has outdated a result of a query that went out at `asked_at`.
    pub(super) fn is_overtaken(
        &self,
        now: Time,
        asked_at: Time,
        name: &[u8],
        version: Option<FileVersion>,
    ) -> bool {
        let key = self.digester.name(name);
        self.notices.with(key, |notices| notices.overtook(now, asked_at, name, version))
    }

    /// Gives a hit to the followers and the entry under one lock, so that a joiner gets it exactly once.
    fn share(
        &self,
        now: Time,
        asked_at: Time,
        lead: &Lead,
        cached: CachedHit,
        hit: &Hit<'_>,
        mail: &mut Vec<Mail>,
    ) {
        self.entries.with(lead.entry, |entries| {
            lead.forwarder.for_each_follower(lead.search, |follower| {
                if follower.asker.wants(&cached) {
                    mail.push(Mail {
                        to: follower.link,
                        letter: Letter::Hit(follower.asker, cached.clone()),
                    });
                }
            });
            if let Err(reason) = self.keep(now, asked_at, lead, entries, cached, hit) {
                self.discard(entries, lead.entry, reason);
            }
        });
    }

    fn keep(
        &self,
        now: Time,
        asked_at: Time,
        lead: &Lead,
        entries: &mut Entries,
        cached: CachedHit,
        hit: &Hit<'_>,
    ) -> Result<(), Discard> {
        if !entries.get(lead.entry).is_some_and(|entry| entry.leader == lead.search && entry.takes_hits) {
            return Ok(());
        }
        let until = if cached.only_by.is_some() { now + PUSH_ROUTE_LIFETIME } else { Time::NEVER };
        let mut shelf_life = ShelfLife { until, needs_ttr: false };
        for result in &hit.results {
            let version = result.version();
            if self.is_overtaken(now, asked_at, result.name, version) {
                return Err(Discard::StaleHit);
            }
            match version.filter(|_| self.policy.obeys_ttr()).map_or(0, |stated| stated.time_to_refresh) {
                0 => shelf_life.needs_ttr = true,
                seconds => shelf_life.until = shelf_life.until.min(now + Duration::from_secs(seconds.into())),
            }
        }
        match entries.add_hit(lead.entry, cached, hit, shelf_life) {
            Some(bytes) if bytes > self.largest_entry() => Err(Discard::Oversized),
            _ => Ok(()),
        }
    }
}

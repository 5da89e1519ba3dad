//! How hits get into entries, and how an INVALIDATION gets them out.

use std::time::Duration;

use super::digest::MuidKey;
use super::entries::Entries;
use super::sighting::{Certainty, Lead};
use super::{Cache, CachedHit, Discard, Forwarder, Letter, Mail};
use crate::consistency;
use crate::time::Time;
use crate::wire::{Frame, Hit, Invalidation};

/// Servents keep the route for a PUSH for 7 to 14 minutes after the hit passed.
const PUSH_ROUTE_LIFETIME: Duration = Duration::from_secs(5 * 60);

/// What becomes of a hit from outside.
pub(crate) enum Delivery {
    /// It goes on to the servent, whose query had come this far, if that is known.
    Pass { query_hops: Option<u8> },
    /// Its source is slower than the servent asked for.
    Withhold,
}

impl Cache {
    pub(crate) fn on_hit_from_outside(
        &self,
        now: Time,
        link: &Forwarder,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) -> Delivery {
        let muid = link.digester.muid(frame.muid);
        let hit = Hit::parse(frame.payload);
        let delivery = self.sightings.with(muid, |sightings| {
            let sighting = self.live_sighting(now, sightings, muid, mail);
            let Some(sighting) = sighting.filter(|sighting| sighting.neighbor_has_it == Certainty::Sent)
            else {
                return Delivery::Pass { query_hops: None };
            };
            self.figures.hit_delay.observe(now.since(sighting.at).as_secs_f64());
            match (&sighting.lead, &hit) {
                (Some(lead), Some(hit)) => {
                    self.share(now, muid, lead, CachedHit::copy_of(frame, hit), hit, mail)
                }
                (Some(lead), None) => self.entries.with(lead.entry, |entries| {
                    if entries.get(lead.entry).is_some_and(|entry| entry.leader == muid && entry.takes_hits) {
                        self.discard(entries, lead.entry, Discard::UnparsableHit);
                    }
                    // What cannot be read cannot be filtered for the followers either.
                    self.release(Time::START, lead.forwarder.disband(muid), mail);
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

    pub(crate) fn on_invalidation(&self, now: Time, notice: &Invalidation<'_>, mail: &mut Vec<Mail>) {
        if !self.consistency.obeys_invalidation() {
            return;
        }
        // Noted before the purge, so that a hit on another thread meets one or the other.
        let name = self.digester.name(notice.name);
        self.notices.with(name, |notices| notices.record(now, notice));
        self.entries.for_each(|entries| {
            for key in entries.listing(name) {
                let hits = entries.get(key).map_or(&[][..], |entry| entry.hits());
                let mut results = hits.iter().filter_map(CachedHit::parsed).flat_map(|hit| hit.results);
                if results.any(|result| {
                    result.name == notice.name
                        && consistency::outdates(
                            notice,
                            result.version().map(|stated| (stated.origin, stated.version)),
                        )
                }) {
                    entries.remove(key);
                    self.figures.purges.inc();
                }
            }
        });
        self.make_room(now, mail);
    }

    /// Gives a hit to the followers and the entry under one lock, so that a joiner gets it exactly once.
    fn share(
        &self,
        now: Time,
        muid: MuidKey,
        lead: &Lead,
        cached: CachedHit,
        hit: &Hit<'_>,
        mail: &mut Vec<Mail>,
    ) {
        self.entries.with(lead.entry, |entries| {
            lead.forwarder.for_each_follower(muid, |follower| {
                if follower.asker.wants(&cached) {
                    mail.push(Mail {
                        to: follower.link,
                        letter: Letter::Hit(follower.asker, cached.clone()),
                    });
                }
            });
            if let Err(reason) = self.keep(now, muid, lead, entries, cached, hit) {
                self.discard(entries, lead.entry, reason);
            }
        });
    }

    fn keep(
        &self,
        now: Time,
        muid: MuidKey,
        lead: &Lead,
        entries: &mut Entries,
        cached: CachedHit,
        hit: &Hit<'_>,
    ) -> Result<(), Discard> {
        let asked_at = match entries.get(lead.entry) {
            Some(entry) if entry.leader == muid && entry.takes_hits => entry.opened,
            _ => return Ok(()),
        };
        let dies_with_its_route = hit.trailer.needs_push() && !hit.trailer.names_push_proxy();
        let mut good_until = if dies_with_its_route { now + PUSH_ROUTE_LIFETIME } else { Time::NEVER };
        for result in &hit.results {
            let version = result.version();
            let name = self.digester.name(result.name);
            if self.notices.with(name, |notices| notices.overtook(now, asked_at, result.name, version)) {
                return Err(Discard::StaleHit);
            }
            if let Some(time_to_refresh) = self.consistency.time_to_refresh(version) {
                good_until = good_until.min(now + time_to_refresh);
            }
        }
        match entries.add_hit(lead.entry, cached, hit, good_until) {
            Some(bytes) if bytes > self.largest_entry() => Err(Discard::Oversized),
            _ => Ok(()),
        }
    }
}

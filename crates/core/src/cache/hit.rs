//! What becomes of a hit from a neighbour: it goes to its asker, to that query's followers, and into its entry.

use std::time::Duration;

use hitgate_wire::{Frame, Hit};

use super::entries::Entries;
use super::entry::ShelfLife;
use super::sighting::{Certainty, Lead};
use super::{Cache, CachedHit, Discard, Forwarder, Mail};
use crate::time::Time;

/// Servents keep the route for a PUSH for 7 to 14 minutes after the hit passed.
const PUSH_ROUTE_LIFETIME: Duration = Duration::from_secs(5 * 60);

/// What becomes of a hit from a neighbour.
pub enum Delivery {
    /// It goes on to the servent, whose query had come this far, if that is known.
    Pass { query_hops: Option<u8> },
    /// Its source is slower than the servent asked for.
    Withhold,
}

impl Cache {
    pub fn on_hit(&self, now: Time, link: &Forwarder, frame: &Frame<'_>) -> (Delivery, Vec<Mail>) {
        if frame.hops == 0 {
            link.note_neighbor_answers();
        }
        let (muid, hit) = (link.digester.muid(frame.muid), Hit::parse(frame.payload));
        let mut sightings = self.sightings.lock(muid);
        let mut mail = self.forget_if_expired(now, &mut sightings, muid);
        let Some(query) = sightings.get(muid).filter(|query| query.neighbor_has_it == Certainty::Sent) else {
            return (Delivery::Pass { query_hops: None }, mail);
        };
        self.figures.hit_delay.observe(now.since(query.at).as_secs_f64());
        if let Some(lead) = &query.lead {
            // The followers and the entry get the hit under one lock, so that a query that joins now gets it exactly once.
            let mut entries = self.entries.lock(lead.entry);
            let kept = if let Some(hit) = &hit {
                let cached = CachedHit::copy_of(frame, hit, link.route);
                mail.extend(self.pass_to_followers(now, lead, &cached));
                self.keep(now, query.at, lead, &mut entries, cached, hit)
            } else {
                // What cannot be read cannot be filtered for the followers either.
                mail.extend(self.release_followers(Time::START, lead));
                Err(Discard::UnparsableHit)
            };
            if let Err(reason) = kept
                && entries.is_filled_by(lead)
            {
                self.discard(now, &mut entries, lead.entry, reason);
            }
        }
        let is_too_slow = hit.is_some_and(|hit| hit.speed < query.hidden_min_speed.into());
        let delivery =
            if is_too_slow { Delivery::Withhold } else { Delivery::Pass { query_hops: Some(query.hops) } };
        drop(sightings);
        mail.extend(self.make_room(now));
        (delivery, mail)
    }

    /// Adds a hit to the entry of a query that went out at `asked_at`, or tells why that entry cannot be whole.
    fn keep(
        &self,
        now: Time,
        asked_at: Time,
        lead: &Lead,
        entries: &mut Entries,
        cached: CachedHit,
        hit: &Hit<'_>,
    ) -> Result<(), Discard> {
        if !entries.is_filled_by(lead) {
            return Ok(());
        }
        let until = if cached.needs_push_route { now + PUSH_ROUTE_LIFETIME } else { Time::NEVER };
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
        match entries.add_hit(now, lead.entry, cached, hit, shelf_life) {
            Some(bytes) if bytes > self.largest_entry() => Err(Discard::Oversized),
            _ => Ok(()),
        }
    }
}

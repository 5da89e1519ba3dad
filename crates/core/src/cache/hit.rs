//! What becomes of a hit from a neighbour: it goes to its asker, to that query's followers, and into its entry.

use std::time::Duration;

use hitgate_wire::{Frame, Hit};

use super::entries::Entries;
use super::entry::Expiry;
use super::muid::{EntryRef, MuidOrigin};
use super::{Cache, CachedHit, Discard, LinkEvent, Upstream};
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
    pub fn on_hit(&self, now: Time, link: &Upstream, frame: &Frame<'_>) -> (Delivery, Vec<LinkEvent>) {
        if frame.hops == 0 {
            link.note_neighbor_answers();
        }
        let (muid, hit) = (link.digester.muid(frame.muid), Hit::parse(frame.payload));
        let mut muids = self.muids.lock(muid);
        let mut events = self.forget_if_expired(now, &mut muids, muid);
        let Some(query) = muids.get(muid).filter(|query| query.origin == MuidOrigin::Forwarded) else {
            return (Delivery::Pass { query_hops: None }, events);
        };
        self.metrics.hit_delay.observe(now.since(query.at).as_secs_f64());
        if let Some(entry_ref) = &query.entry_ref {
            // The followers and the entry get the hit under one lock, so that a query that joins now gets it exactly once.
            let mut entries = self.entries.lock(entry_ref.entry);
            let kept = if let Some(hit) = &hit {
                let cached = CachedHit::copy_of(frame, hit, link.route);
                events.extend(self.pass_to_followers(now, entry_ref, &cached));
                self.keep(now, query.at, entry_ref, &mut entries, cached, hit)
            } else {
                // What cannot be read cannot be filtered for the followers either.
                events.extend(self.release_followers(Time::START, entry_ref));
                Err(Discard::UnparsableHit)
            };
            if let Err(reason) = kept
                && entries.is_filled_by(entry_ref)
            {
                self.discard(now, &mut entries, entry_ref.entry, reason);
            }
        }
        let is_too_slow = hit.is_some_and(|hit| hit.speed < query.hidden_min_speed.into());
        let delivery =
            if is_too_slow { Delivery::Withhold } else { Delivery::Pass { query_hops: Some(query.hops) } };
        drop(muids);
        events.extend(self.make_room(now));
        (delivery, events)
    }

    /// Adds a hit to the entry of a query that went out at `asked_at`, or tells why that entry cannot be whole.
    fn keep(
        &self,
        now: Time,
        asked_at: Time,
        entry_ref: &EntryRef,
        entries: &mut Entries,
        cached: CachedHit,
        hit: &Hit<'_>,
    ) -> Result<(), Discard> {
        if !entries.is_filled_by(entry_ref) {
            return Ok(());
        }
        let until = if cached.needs_push_route { now + PUSH_ROUTE_LIFETIME } else { Time::NEVER };
        let mut expiry = Expiry { until, needs_ttr: false };
        for result in &hit.results {
            let version = result.version();
            if self.is_overtaken(now, asked_at, result.name, version) {
                return Err(Discard::StaleHit);
            }
            match version.filter(|_| self.policy.obeys_ttr()).map_or(0, |stated| stated.time_to_refresh) {
                0 => expiry.needs_ttr = true,
                seconds => expiry.until = expiry.until.min(now + Duration::from_secs(seconds.into())),
            }
        }
        match entries.add_hit(now, entry_ref.entry, cached, hit, expiry) {
            Some(bytes) if bytes > self.largest_entry() => Err(Discard::Oversized),
            _ => Ok(()),
        }
    }
}

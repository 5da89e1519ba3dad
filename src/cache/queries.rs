//! What becomes of a query.

use std::sync::Arc;

use super::digest::{EntryKey, MuidKey};
use super::entries::Entries;
use super::entry::Entry;
use super::forwarder::Follower;
use super::sighting::{Certainty, Lead, Sighting, Sightings};
use super::{Asker, Cache, CachedHit, Discard, Forwarder, Mail, Outcome, SpeedAdjustment};
use crate::time::Time;
use crate::wire::{Frame, Query};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Forward,
    /// Forward it with a minimum speed of zero.
    ForwardForAnySpeed,
    /// Send these inside, and nothing outside.
    Answer(Asker, Vec<CachedHit>),
    Drop,
}

/// One query from inside, while it is being decided.
struct Asked<'a> {
    now: Time,
    link: &'a Arc<Forwarder>,
    frame: &'a Frame<'a>,
    muid: MuidKey,
}

impl Cache {
    pub(crate) fn on_query_from_inside(
        &self,
        now: Time,
        link: &Arc<Forwarder>,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) -> (Outcome, Verdict) {
        let asked = Asked { now, link, frame, muid: link.digester.muid(frame.muid) };
        let (outcome, verdict) =
            self.sightings.with(asked.muid, |sightings| self.decide(&asked, sightings, mail));
        self.figures.queries[outcome].inc();
        self.make_room(now, mail);
        (outcome, verdict)
    }

    /// Such a query is only relayed, but it shows that the neighbour has its MUID.
    pub(crate) fn on_query_from_outside(
        &self,
        now: Time,
        link: &Forwarder,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) {
        let muid = link.digester.muid(frame.muid);
        self.sightings.with(muid, |sightings| match self.live_sighting(now, sightings, muid, mail) {
            None => sightings.insert(muid, Sighting::of(frame, now, Certainty::Unknown)),
            Some(ours) => {
                // Our own copy comes back one hop further, on another link. Any other
                // copy was there first, and the neighbour will not answer ours.
                let is_echo =
                    |lead: &Lead| lead.forwarder.link != link.link && frame.hops == ours.hops.wrapping_add(1);
                if let Some(lead) = ours.lead.clone().filter(|lead| !is_echo(lead)) {
                    self.abandon(now, muid, &lead, mail);
                }
            }
        });
        self.make_room(now, mail);
    }

    /// A follower's own query goes out after all.
    pub(crate) fn on_query_resent(
        &self,
        now: Time,
        link: &Forwarder,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) {
        self.figures.resent.inc();
        let muid = link.digester.muid(frame.muid);
        self.sightings.with(muid, |sightings| {
            if self.live_sighting(now, sightings, muid, mail).is_none() {
                sightings.insert(muid, Sighting::of(frame, now, Certainty::Sent));
            }
        });
        self.make_room(now, mail);
    }

    fn decide(
        &self,
        asked: &Asked<'_>,
        sightings: &mut Sightings,
        mail: &mut Vec<Mail>,
    ) -> (Outcome, Verdict) {
        const BYPASS: (Outcome, Verdict) = (Outcome::Bypass, Verdict::Forward);
        let query = Query::parse(asked.frame.payload);
        let cacheable = query.filter(|query| !query.is_out_of_band() && !asked.link.is_closed());
        if let Some(earlier) = self.live_sighting(asked.now, sightings, asked.muid, mail) {
            let adds_nothing = self.note_another_copy(asked, earlier);
            return if adds_nothing && cacheable.is_some() {
                (Outcome::Duplicate, Verdict::Drop)
            } else {
                BYPASS
            };
        }
        let certainty = if query.is_some() { Certainty::Sent } else { Certainty::Unknown };
        let mut sighting = Sighting::of(asked.frame, asked.now, certainty);
        let (outcome, verdict) = cacheable.map_or(BYPASS, |query| {
            let key = asked.link.digester.entry(asked.frame.ttl, &query);
            self.entries.with(key, |entries| {
                self.consult(asked, query.min_speed(), entries, key).unwrap_or_else(|| {
                    (Outcome::Miss, self.open(asked, query.min_speed(), entries, key, &mut sighting))
                })
            })
        });
        if !outcome.stops_at_gateway() {
            sightings.insert(asked.muid, sighting);
        }
        (outcome, verdict)
    }

    /// Tells whether the neighbour is sure to ignore this copy of a MUID.
    fn note_another_copy(&self, asked: &Asked<'_>, earlier: &mut Sighting) -> bool {
        if asked.frame.ttl > earlier.ttl {
            // From now on, hits cannot be told from those of the narrower search.
            earlier.ttl = asked.frame.ttl;
            if let Some(lead) = &earlier.lead {
                self.stop_taking_hits(asked.now, asked.muid, lead.entry);
            }
            return false;
        }
        let usable_at = earlier.at + self.settings.usable_after;
        let may_be_lost = earlier.lead.as_ref().is_some_and(|lead| lead.forwarder.closed_before(usable_at));
        earlier.neighbor_has_it == Certainty::Sent && !may_be_lost
    }

    /// `None` if no entry can help; there is then none under `key`.
    fn consult(
        &self,
        asked: &Asked<'_>,
        min_speed: u16,
        entries: &mut Entries,
        key: EntryKey,
    ) -> Option<(Outcome, Verdict)> {
        let entry = entries.get(key)?;
        let is_duplicate = entry.has_answered(asked.muid);
        let lacks_slow_hits = (!is_duplicate && min_speed < entry.speed_floor).then_some(Discard::LowerSpeed);
        if let Some(reason) = self.flaw(asked.now, entry).or(lacks_slow_hits) {
            self.discard(entries, key, reason);
            return None;
        }
        if is_duplicate {
            return Some((Outcome::Duplicate, Verdict::Drop));
        }
        let asker = Asker { muid: asked.frame.muid, hops: asked.frame.hops, min_speed };
        let outcome = if asked.now >= self.usable_at(entry) {
            self.figures.served_age.observe(asked.now.since(entry.opened).as_secs_f64());
            Outcome::Hit
        } else if self.settings.coalesce && self.follow(asked, asker, entry) {
            Outcome::Coalesced
        } else {
            return Some((Outcome::Unusable, Verdict::Forward));
        };
        let hits = entries.update(key, |entry| entry.answer(asked.muid, asker))?;
        Some((outcome, Verdict::Answer(asker, hits)))
    }

    fn follow(&self, asked: &Asked<'_>, asker: Asker, entry: &Entry) -> bool {
        self.reserve_for_follower(Follower::bytes_for(asked.frame.wire_len()), || {
            let follower = Follower { link: asked.link.link, asker, query: asked.frame.to_vec().into() };
            entry.forwarder.join(entry.leader, self.usable_at(entry), follower)
        })
    }

    fn open(
        &self,
        asked: &Asked<'_>,
        min_speed: u16,
        entries: &mut Entries,
        key: EntryKey,
        sighting: &mut Sighting,
    ) -> Verdict {
        let speed_floor = match self.settings.min_speed {
            SpeedAdjustment::OneTime => 0,
            SpeedAdjustment::Incremental => min_speed,
        };
        entries.open(key, Entry::new(asked.now, asked.muid, asked.link.clone(), speed_floor));
        sighting.lead = Some(Lead { entry: key, forwarder: asked.link.clone() });
        if speed_floor == min_speed {
            return Verdict::Forward;
        }
        sighting.hidden_min_speed = min_speed;
        Verdict::ForwardForAnySpeed
    }
}

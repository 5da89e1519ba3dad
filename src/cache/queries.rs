//! What becomes of a query.

use std::sync::Arc;

use super::digest::MuidKey;
use super::lookup::Lookup;
use super::sighting::{Certainty, Lead, Sighting, Sightings};
use super::{Asker, Cache, CachedHit, Forwarder, Mail, Reason, Settings};
use crate::side::Side;
use crate::time::Time;
use crate::wire::{Frame, Query};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Forward,
    /// Forward it with this payload, so that its hits are of use to others too.
    ForwardAs(Vec<u8>),
    /// Send these back, and nothing on.
    Answer(Asker, Vec<CachedHit>),
    Drop,
}

/// One query, while it is being decided.
struct Asked<'a> {
    now: Time,
    link: &'a Arc<Forwarder>,
    frame: &'a Frame<'a>,
    muid: MuidKey,
}

impl Settings {
    /// The query as it would go out, if its hits then come along the link. A changed one is written to `in_band`.
    pub(super) fn cacheable<'a>(&self, query: Query<'a>, in_band: &'a mut Vec<u8>) -> Option<Query<'a>> {
        if !query.is_out_of_band() {
            return Some(query);
        }
        *in_band = self.clear_out_of_band.then(|| query.in_band())?;
        Query::parse(in_band).filter(|query| !query.is_out_of_band())
    }
}

impl Cache {
    pub(crate) fn on_query(
        &self,
        now: Time,
        link: &Arc<Forwarder>,
        frame: &Frame<'_>,
        mail: &mut Vec<Mail>,
    ) -> (Reason, Verdict) {
        let asked = Asked { now, link, frame, muid: link.digester.muid(frame.muid) };
        let (reason, verdict) =
            self.sightings.with(asked.muid, |sightings| self.decide(&asked, sightings, mail));
        let counted =
            if link.asking == Side::Inside { &self.figures.queries } else { &self.figures.outside_queries };
        counted[reason.outcome()].inc();
        self.make_room(now, mail);
        (reason, verdict)
    }

    /// Such a query shows that the neighbour has its MUID.
    pub(crate) fn on_query_from_neighbor(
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
                    self.abandon(now, &lead, mail);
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
        self.figures.resent.inc_by((link.asking == Side::Inside).into());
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
    ) -> (Reason, Verdict) {
        let (query, settings, mut in_band) =
            (Query::parse(asked.frame.payload), self.settings.load(), Vec::new());
        let cacheable = query
            .and_then(|query| settings.cacheable(query, &mut in_band))
            .filter(|_| !asked.link.is_closed());
        let cacheable =
            cacheable.map(|query| (query, asked.link.scope.entry(&query, settings.normalize_text)));
        if let Some((_, key)) = cacheable {
            // Two trips to memory at once take no longer than one.
            self.entries.with(key, |entries| {
                sightings.fetch(asked.muid);
                entries.fetch(key);
            });
        }
        if let Some(earlier) = self.live_sighting(asked.now, sightings, asked.muid, mail) {
            let adds_nothing = self.note_another_copy(asked, earlier);
            return if adds_nothing && cacheable.is_some() {
                (Reason::NeighborHasMuid, Verdict::Drop)
            } else {
                (Reason::MuidSeenBefore, Verdict::Forward)
            };
        }
        if query.is_some() && self.is_futile(asked.now, asked.link, asked.frame) {
            return (Reason::NeighborSharesNothing, Verdict::Drop);
        }
        let certainty = if query.is_some() { Certainty::Sent } else { Certainty::Unknown };
        let mut sighting = Sighting::of(asked.frame, asked.now, certainty);
        let obstacle = match query {
            None => Reason::Unparsable,
            Some(_) if asked.link.is_closed() => Reason::LinkClosing,
            Some(_) => Reason::OutOfBand,
        };
        let (reason, verdict) = cacheable.map_or((obstacle, Verdict::Forward), |(query, key)| {
            let Asked { now, link, frame, muid } = *asked;
            let search = if link.shares_entries { link.scope.muid(frame.muid) } else { muid };
            self.look_up(&Lookup { now, settings: &settings, link, frame, query, key, search }, &mut sighting)
        });
        if !reason.outcome().stops_at_gateway() {
            self.shed_settled_muid(asked.now, sightings, mail);
            sightings.insert(asked.muid, sighting);
        }
        (reason, verdict)
    }

    /// Tells whether the neighbour is sure to ignore this copy of a MUID.
    fn note_another_copy(&self, asked: &Asked<'_>, earlier: &mut Sighting) -> bool {
        if asked.frame.ttl > earlier.ttl {
            // From now on, hits cannot be told from those of the narrower search.
            earlier.ttl = asked.frame.ttl;
            if let Some(lead) = &earlier.lead {
                self.stop_taking_hits(asked.now, lead);
            }
            return false;
        }
        let usable_at = earlier.at + self.settings.load().usable_after;
        let may_be_lost = earlier.lead.as_ref().is_some_and(|lead| lead.forwarder.closed_before(usable_at));
        earlier.neighbor_has_it == Certainty::Sent && !may_be_lost
    }
}

//! What a replay notes about queries, beyond the figures that the daemon keeps too.

use super::recall::KeptBack;
use super::searches::Searches;
use super::timeline::Timeline;
use super::transfers::Ledger;
use crate::cache::{Neighbor, Outcome};
use crate::link::Probe;
use crate::time::Time;
use crate::wire::{Frame, Invalidation, Query};

pub(super) struct Observer {
    pub(super) kept_back: KeptBack,
    pub(super) timeline: Timeline,
    pub(super) searches: Option<Searches>,
}

impl Observer {
    pub(super) fn at<'a>(&'a mut self, now: Time, neighbor: Neighbor, ledger: &'a mut Ledger) -> impl Probe {
        Observing { observer: self, ledger, now, neighbor }
    }
}

struct Observing<'a> {
    observer: &'a mut Observer,
    ledger: &'a mut Ledger,
    now: Time,
    neighbor: Neighbor,
}

impl Probe for Observing<'_> {
    fn decided(&mut self, query: &Frame<'_>, outcome: Outcome) {
        let Observer { kept_back, timeline, searches } = self.observer;
        match outcome {
            Outcome::Hit | Outcome::Coalesced => kept_back.open(self.now, self.neighbor, query.muid),
            // Its hits belong to the first copy, whatever became of that.
            Outcome::Duplicate => {}
            Outcome::Miss | Outcome::Unusable | Outcome::Bypass => kept_back.close(self.neighbor, query.muid),
        }
        timeline.add(self.now, outcome.stops_at_gateway());
        if let Some(searches) = searches
            && let Some(query) = Query::parse(query.payload)
        {
            searches.add(&query, outcome.stops_at_gateway());
        }
    }

    fn resent(&mut self, query: &Frame<'_>) {
        self.observer.kept_back.close(self.neighbor, query.muid);
    }

    fn served(&mut self, hit: &Frame<'_>) {
        self.observer.kept_back.note_served(self.neighbor, hit);
    }

    fn invalidated(&mut self, notice: &Invalidation<'_>) {
        self.ledger.catalog.purge(notice);
    }

    fn intercepts(&mut self, hit: &Frame<'_>) -> bool {
        self.observer.kept_back.note_captured(self.neighbor, hit)
    }
}

//! What a replay notes about queries, beyond the figures that the daemon keeps too.

use std::net::SocketAddr;
use std::time::Duration;

use hitgate_core::cache::{Neighbor, QueryDecision};
use hitgate_core::link::{self, Hooks};
use hitgate_core::recall::RecallTracker;
use hitgate_core::side::{PerSide, Side};
use hitgate_core::time::Time;
use hitgate_core::timeline::Timeline;
use hitgate_wire::{Frame, Invalidation, Message, Query};

use super::searches::Searches;
use super::study::Study;
use super::transfers::SimulatedStore;

pub(super) struct Observer {
    pub(super) recall_tracker: RecallTracker,
    pub(super) timeline: Timeline,
    pub(super) searches: Option<Searches>,
    pub(super) study: Option<Study>,
    pub(super) captured: Option<Vec<CapturedMessage>>,
}

/// A message on a link, or without one the link's end.
pub struct CapturedMessage {
    pub at: Duration,
    pub servent: SocketAddr,
    pub neighbor: SocketAddr,
    pub message: Option<(Side, Message)>,
}

impl Observer {
    pub(super) fn new() -> Self {
        Self {
            recall_tracker: RecallTracker::default(),
            timeline: Timeline::default(),
            searches: None,
            study: None,
            captured: None,
        }
    }

    pub(super) fn note(&mut self, now: Time, ends: PerSide<SocketAddr>, message: Option<(Side, &Frame<'_>)>) {
        if let Some(captured) = &mut self.captured {
            let message = message.map(|(from, &frame)| (from, frame.into()));
            captured.push(CapturedMessage {
                at: now.since(Time::START),
                servent: ends.inside,
                neighbor: ends.outside,
                message,
            });
        }
    }

    pub(super) fn at<'a>(
        &'a mut self,
        now: Time,
        ends: PerSide<SocketAddr>,
        store: &'a mut SimulatedStore,
    ) -> impl Hooks {
        Observing { observer: self, store, now, ends, neighbor: Neighbor(ends.outside) }
    }
}

struct Observing<'a> {
    observer: &'a mut Observer,
    store: &'a mut SimulatedStore,
    now: Time,
    ends: PerSide<SocketAddr>,
    neighbor: Neighbor,
}

impl Hooks for Observing<'_> {
    fn filter_hit(&mut self, hit: &Frame<'_>) -> bool {
        !self.observer.recall_tracker.note_captured(self.neighbor, hit)
    }
}

impl link::Observer for Observing<'_> {
    fn on_message(&mut self, from: Side, message: &Frame<'_>) {
        self.observer.study.iter_mut().for_each(|study| study.add(self.ends, from, message));
        self.observer.note(self.now, self.ends, Some((from, message)));
    }

    fn on_decision(&mut self, query: &Frame<'_>, decision: &QueryDecision) {
        let Observer { recall_tracker, timeline, searches, .. } = self.observer;
        let outcome = decision.reason.outcome();
        recall_tracker.note_outcome(self.now, self.neighbor, query.muid, outcome);
        timeline.add(self.now, outcome.stops_at_gateway());
        if let Some(searches) = searches
            && let Some(query) = Query::parse(query.payload)
        {
            searches.add(&query, outcome.stops_at_gateway());
        }
    }

    fn on_resend(&mut self, query: &Frame<'_>) {
        self.observer.recall_tracker.close(self.neighbor, query.muid);
    }

    fn on_served_hit(&mut self, hit: &Frame<'_>) {
        self.observer.recall_tracker.note_served(self.neighbor, hit);
    }

    fn on_invalidation(&mut self, notice: &Invalidation<'_>) {
        self.store.catalog.purge(notice);
    }
}

//! What the daemon notes of a link's messages, beyond its metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use hitgate_core::cache::{Forwarder, Neighbor, Reason};
use hitgate_core::link::Probe;
use hitgate_core::recall::KeptBack;
use hitgate_core::time::Time;
use hitgate_wire::{Frame, Invalidation, Query};
use parking_lot::Mutex;

use super::Switchboard;
use crate::runtime::LinkFacts;
use crate::runtime::decisions::{Decision, excerpt};

pub(super) struct Watch<'a> {
    pub(super) board: &'a Switchboard,
    pub(super) facts: Arc<LinkFacts>,
}

impl Watch<'_> {
    /// Only while the daemon observes, when every query goes out and its real hits are there to compare.
    fn with_kept_back<R>(&self, work: impl FnOnce(&mut KeptBack, Neighbor) -> R) -> Option<R> {
        self.board
            .kept_back
            .as_ref()
            .map(Mutex::lock)
            .map(|mut kept_back| work(&mut kept_back, Neighbor(self.facts.ends.outside)))
    }
}

impl Probe for Watch<'_> {
    fn looks_up(&mut self, now: Time, link: &Arc<Forwarder>, query: &Frame<'_>, may_wait: bool) -> bool {
        self.board.cluster.as_ref().is_some_and(|cluster| cluster.consult(now, link, query, may_wait))
    }

    fn decided(&mut self, query: &Frame<'_>, reason: Reason) {
        let (outcome, LinkFacts { ends, queries, saved, .. }) = (reason.outcome(), &*self.facts);
        queries.fetch_add(1, Relaxed);
        saved.fetch_add(outcome.stops_at_gateway().into(), Relaxed);
        self.with_kept_back(|kept_back, neighbor| {
            kept_back.note_outcome(self.board.clock.now(), neighbor, query.muid, outcome)
        });
        self.board.decisions.tell(|| Decision {
            at: SystemTime::now(),
            kind: "query",
            servent: ends.inside,
            neighbor: ends.outside,
            outcome: outcome.into(),
            reason: reason.into(),
            text: Query::parse(query.payload).and_then(|query| excerpt(&query.subject())),
        });
    }

    fn resent(&mut self, query: &Frame<'_>) {
        self.with_kept_back(|kept_back, neighbor| kept_back.close(neighbor, query.muid));
    }

    fn served(&mut self, hit: &Frame<'_>) {
        self.with_kept_back(|kept_back, neighbor| kept_back.note_served(neighbor, hit));
    }

    fn intercepts(&mut self, hit: &Frame<'_>) -> bool {
        self.with_kept_back(|kept_back, neighbor| kept_back.note_captured(neighbor, hit)) == Some(true)
    }

    fn invalidated(&mut self, notice: &Invalidation<'_>) {
        self.board.downloads.iter().for_each(|downloads| _ = downloads.purge(notice));
        self.board.cluster.as_ref().into_iter().for_each(|cluster| cluster.pass_on(notice));
    }
}

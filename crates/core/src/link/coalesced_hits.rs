//! Hits for the queries of this link that joined a search.
//!
//! Their sender is on another link and cannot be made to wait. So each hit is queued once, however many queries it
//! answers, and the copies are made only as fast as the servent reads them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Hooks, Link, SERVED_LIMIT, Side};
use crate::cache::{CoalescedHit, Requester};

/// Past this, the queries that a hit is for go out themselves, and TCP's flow control takes over.
const MAX_QUEUED_BYTES: usize = 2 << 20;
/// Copies wait while this much of served hits does. It leaves room for the answers to new queries.
const COPIES_LIMIT: usize = SERVED_LIMIT / 2;

#[derive(Default)]
pub(super) struct CoalescedHits {
    /// Oldest first, each with the memory that was counted for it.
    queue: VecDeque<(CoalescedHit, usize)>,
    bytes: usize,
    /// How many requesters of the oldest hit have had their turn.
    requesters_done: usize,
}

impl CoalescedHits {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes
    }

    /// The memory that `hit` would add. Hits of one search share their list of requesters.
    fn cost_of(&self, hit: &CoalescedHit) -> usize {
        let shares_requesters =
            self.queue.back().is_some_and(|(last, _)| Arc::ptr_eq(&last.requesters, &hit.requesters));
        let requesters =
            if shares_requesters { 0 } else { hit.requesters.capacity() * size_of::<Requester>() };
        2 * size_of::<CoalescedHit>() + hit.hit.payload_len() + requesters
    }
}

impl Link {
    pub(super) fn queue_coalesced_hit(&mut self, hit: CoalescedHit, hooks: &mut impl Hooks) {
        let Some(&Requester { side, .. }) = hit.requesters.first() else { return };
        let hits = &mut self.coalesced_hits[side];
        let cost = hits.cost_of(&hit);
        if hits.bytes + cost > MAX_QUEUED_BYTES {
            self.gateway.metrics.undelivered_hits.inc_by(hit.requesters.len() as u64);
            self.events.extend(self.gateway.cache.on_undelivered(self.id, &hit));
            return;
        }
        hits.bytes += cost;
        hits.queue.push_back((hit, cost));
        self.serve_coalesced_hits(side, hooks);
    }

    pub(super) fn can_serve_coalesced_hit(&self, to: Side) -> bool {
        !self.coalesced_hits[to].is_empty() && self.served_backlog[to] < COPIES_LIMIT
    }

    pub(super) fn serve_coalesced_hits(&mut self, to: Side, hooks: &mut impl Hooks) {
        if !self.can_serve_coalesced_hit(to) {
            return;
        }
        let mut hits = std::mem::take(&mut self.coalesced_hits[to]);
        while self.served_backlog[to] < COPIES_LIMIT
            && let Some((CoalescedHit { hit, requesters, .. }, cost)) = hits.queue.front()
        {
            if requesters[hits.requesters_done].wants(hit) {
                self.serve(requesters[hits.requesters_done], hit, hooks);
            }
            hits.requesters_done += 1;
            if hits.requesters_done == requesters.len() {
                hits.requesters_done = 0;
                hits.bytes -= cost;
                hits.queue.pop_front();
            }
        }
        // An emptied queue is dropped, so that an idle link holds none of its memory.
        if !hits.is_empty() {
            self.coalesced_hits[to] = hits;
        }
    }
}

//! Hits for the queries of this link that joined a search.
//!
//! Their sender is on another link and cannot be made to wait. So each hit is queued once, however many queries it
//! answers, and the copies are made only as fast as the servent reads them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Link, Probe, SERVED_LIMIT, Side};
use crate::cache::{Asker, FollowedHit};

/// Past this, the queries that a hit is for go out themselves, and TCP's flow control takes over.
const MAX_QUEUED_BYTES: usize = 2 << 20;
/// Copies wait while this much of served hits does. It leaves room for the answers to new queries.
const COPIES_LIMIT: usize = SERVED_LIMIT / 2;

#[derive(Default)]
pub(super) struct FollowedHits {
    /// Oldest first, each with the memory that was counted for it.
    queue: VecDeque<(FollowedHit, usize)>,
    bytes: usize,
    /// How many askers of the oldest hit have had their turn.
    askers_done: usize,
}

impl FollowedHits {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// The memory that `hit` would add. Hits of one search share their list of askers.
    fn cost_of(&self, hit: &FollowedHit) -> usize {
        let shares_askers = self.queue.back().is_some_and(|(last, _)| Arc::ptr_eq(&last.askers, &hit.askers));
        let askers = if shares_askers { 0 } else { hit.askers.capacity() * size_of::<Asker>() };
        2 * size_of::<FollowedHit>() + hit.hit.payload_len() + askers
    }
}

impl Link {
    pub(super) fn queue_followed_hit(&mut self, hit: FollowedHit, probe: &mut impl Probe) {
        let Some(&Asker { side, .. }) = hit.askers.first() else { return };
        let hits = &mut self.followed_hits[side];
        let cost = hits.cost_of(&hit);
        if hits.bytes + cost > MAX_QUEUED_BYTES {
            self.gateway.figures.undelivered_hits.inc_by(hit.askers.len() as u64);
            self.mail.extend(self.gateway.cache.on_undelivered(self.id, &hit));
            return;
        }
        hits.bytes += cost;
        hits.queue.push_back((hit, cost));
        self.serve_followed_hits(side, probe);
    }

    pub(super) fn can_serve_followed_hit(&self, to: Side) -> bool {
        !self.followed_hits[to].is_empty() && self.served_backlog[to] < COPIES_LIMIT
    }

    pub(super) fn serve_followed_hits(&mut self, to: Side, probe: &mut impl Probe) {
        if !self.can_serve_followed_hit(to) {
            return;
        }
        let mut hits = std::mem::take(&mut self.followed_hits[to]);
        while self.served_backlog[to] < COPIES_LIMIT
            && let Some((FollowedHit { hit, askers, .. }, cost)) = hits.queue.front()
        {
            if askers[hits.askers_done].wants(hit) {
                self.serve(askers[hits.askers_done], hit, probe);
            }
            hits.askers_done += 1;
            if hits.askers_done == askers.len() {
                hits.askers_done = 0;
                hits.bytes -= cost;
                hits.queue.pop_front();
            }
        }
        // An emptied queue is dropped, so that an idle link holds none of its memory.
        if !hits.is_empty() {
            self.followed_hits[to] = hits;
        }
    }
}

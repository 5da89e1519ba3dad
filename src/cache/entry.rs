//! What the cache knows of one (neighbour, TTL, query).

use std::sync::Arc;

use bytes::Bytes;

use super::digest::MuidKey;
use super::forwarder::Forwarder;
use crate::time::Time;
use crate::wire::{Frame, Hit, Muid, Ttl};

/// Most entries never get a hit or a repeat, so what those need is allocated on demand.
pub(super) struct Entry {
    pub(super) opened: Time,
    /// The query that went out, while its hits may join.
    pub(super) leader: MuidKey,
    pub(super) takes_hits: bool,
    /// The link that it went out on.
    pub(super) forwarder: Arc<Forwarder>,
    /// The minimum speed that it went out with.
    pub(super) speed_floor: u16,
    /// The last queries answered from here, oldest first.
    answered: Box<[MuidKey]>,
    answer: Option<Box<Answer>>,
}

struct Answer {
    hits: Vec<CachedHit>,
    bytes: usize,
    /// When the first of its results may no longer be served.
    good_until: Time,
}

/// What the allocator adds to a small allocation, at most.
const ALLOCATION: usize = 24;

impl Entry {
    const ANSWERED_KEPT: usize = 10;

    pub(super) fn new(opened: Time, leader: MuidKey, forwarder: Arc<Forwarder>, speed_floor: u16) -> Self {
        Self {
            opened,
            leader,
            takes_hits: true,
            forwarder,
            speed_floor,
            answered: Box::default(),
            answer: None,
        }
    }

    pub(super) fn has_answered(&self, muid: MuidKey) -> bool {
        self.answered.contains(&muid)
    }

    /// Notes the asker's MUID, and gives the hits that are fast enough for it.
    pub(super) fn answer(&mut self, muid: MuidKey, asker: Asker) -> Vec<CachedHit> {
        let kept = &self.answered[self.answered.len().saturating_sub(Self::ANSWERED_KEPT - 1)..];
        self.answered = [kept, &[muid]].concat().into();
        self.hits().iter().filter(|hit| asker.wants(hit)).cloned().collect()
    }

    pub(super) fn hits(&self) -> &[CachedHit] {
        self.answer.as_ref().map_or(&[], |answer| &answer.hits)
    }

    pub(super) fn add_hit(&mut self, hit: CachedHit, results: usize, good_until: Time) {
        /// A slot in the name index, whose tree nodes may be half empty.
        const INDEXED_NAME: usize = 56;
        let empty =
            || Box::new(Answer { hits: Vec::new(), bytes: size_of::<Answer>() + 2 * ALLOCATION, good_until });
        let answer = self.answer.get_or_insert_with(empty);
        let slots = answer.hits.capacity();
        answer.bytes += hit.payload.len() + 3 * ALLOCATION + results * INDEXED_NAME;
        answer.hits.push(hit);
        answer.bytes += (answer.hits.capacity() - slots) * size_of::<CachedHit>();
        answer.good_until = answer.good_until.min(good_until);
    }

    pub(super) fn good_until(&self) -> Time {
        self.answer.as_ref().map_or(Time::NEVER, |answer| answer.good_until)
    }

    /// The memory that it holds outside its table.
    pub(super) fn heap_bytes(&self) -> usize {
        let answered = if self.answered.is_empty() { 0 } else { size_of_val(&*self.answered) + ALLOCATION };
        answered + self.answer.as_ref().map_or(0, |answer| answer.bytes)
    }
}

/// A hit as it came from the neighbour. It parses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CachedHit {
    ttl: Ttl,
    hops: u8,
    speed: u32,
    payload: Bytes,
}

impl CachedHit {
    pub(super) fn copy_of(frame: &Frame<'_>, hit: &Hit<'_>) -> Self {
        Self {
            ttl: frame.ttl,
            hops: frame.hops,
            speed: hit.speed,
            payload: Bytes::copy_from_slice(frame.payload),
        }
    }

    /// The hit as a reply to `asker`, with enough TTL to travel back to it.
    pub(crate) fn addressed_to(&self, asker: Asker) -> Frame<'_> {
        let ttl = self.ttl.max(Ttl(asker.hops.saturating_add(1)));
        Frame { muid: asker.muid, code: Frame::HIT, ttl, hops: self.hops, payload: &self.payload }
    }

    pub(super) fn parsed(&self) -> Option<Hit<'_>> {
        Hit::parse(&self.payload)
    }
}

/// Who is waiting for hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Asker {
    pub(super) muid: Muid,
    pub(crate) hops: u8,
    pub(super) min_speed: u16,
}

impl Asker {
    pub(super) fn wants(self, hit: &CachedHit) -> bool {
        hit.speed >= self.min_speed.into()
    }
}

//! What the cache knows of one (neighbour, TTL, query).

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::digest::{MuidKey, Route};
use super::forwarder::Forwarder;
use crate::consistency::Policy;
use crate::side::Side;
use crate::time::Time;
use crate::wire::{Frame, Hit, HitResult, Muid, Ttl};

/// Most entries never get a hit or a repeat, so what those need is allocated on demand.
pub(super) struct Entry {
    pub(super) opened: Time,
    /// The search that went out, while its hits may join.
    pub(super) leader: MuidKey,
    pub(super) takes_hits: bool,
    pub(super) chore: Chore,
    /// The link that it first went out on.
    pub(super) forwarder: Arc<Forwarder>,
    /// The minimum speed that it went out with.
    pub(super) speed_floor: u16,
    ttr_millis: u32,
    /// The last searches answered from here, each with its TTL, oldest first.
    answered: Box<[MuidKey]>,
    answer: Option<Box<Answer>>,
}

/// What is left to do with an entry once it is whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Chore {
    /// With the earlier entry whose place it takes.
    Compare,
    /// With the cluster, if there is one.
    Share,
    /// It came from another gateway while late hits could still join it there.
    FetchAgain,
    None,
}

struct Answer {
    hits: Vec<CachedHit>,
    /// The further links that the search went out on, when entries belong to the whole gateway.
    siblings: Vec<Arc<Forwarder>>,
    bytes: usize,
    shelf_life: ShelfLife,
}

/// For how long some results may be served.
#[derive(Clone, Copy)]
pub(super) struct ShelfLife {
    pub(super) until: Time,
    /// `until` does not cover the TTR of one of them, so the entry's own holds too in a mode that obeys it.
    pub(super) needs_ttr: bool,
}

impl ShelfLife {
    const ENDLESS: Self = Self { until: Time::NEVER, needs_ttr: false };
}

/// What the allocator adds to a small allocation, at most.
const ALLOCATION: usize = 24;

impl Entry {
    const ANSWERED_KEPT: usize = 10;
    const MAX_SIBLINGS: usize = 1024;

    pub(super) fn new(
        opened: Time,
        leader: MuidKey,
        forwarder: Arc<Forwarder>,
        speed_floor: u16,
        ttr: Duration,
        chore: Chore,
    ) -> Self {
        let (ttr_millis, answered) = (millis(ttr), Box::default());
        Self {
            opened,
            leader,
            takes_hits: true,
            chore,
            forwarder,
            speed_floor,
            ttr_millis,
            answered,
            answer: None,
        }
    }

    /// The highest TTL for which it has lately answered this search.
    pub(super) fn answered_up_to(&self, search: MuidKey) -> Option<Ttl> {
        self.answered.iter().filter_map(|noted| noted.ttl_noted_for(search)).max()
    }

    /// Notes the search, and gives the hits that are for its asker.
    pub(super) fn answer(&mut self, search: MuidKey, ttl: Ttl, asker: Asker) -> Vec<CachedHit> {
        let kept = &self.answered[self.answered.len().saturating_sub(Self::ANSWERED_KEPT - 1)..];
        self.answered = [kept, &[search.noting(ttl)]].concat().into();
        self.hits().iter().filter(|hit| asker.wants(hit)).cloned().collect()
    }

    pub(super) fn hits(&self) -> &[CachedHit] {
        self.answer.as_ref().map_or(&[], |answer| &answer.hits)
    }

    pub(super) fn results(&self) -> impl Iterator<Item = HitResult<'_>> {
        self.hits().iter().filter_map(CachedHit::parsed).flat_map(|hit| hit.results)
    }

    pub(super) fn add_hit(&mut self, hit: CachedHit, results: usize, shelf_life: ShelfLife) {
        /// A slot in the name index, whose tree nodes may be half empty.
        const INDEXED_NAME: usize = 56;
        if self.takes_hits && self.chore == Chore::None {
            self.chore = Chore::Share;
        }
        let answer = self.answer_mut();
        answer.bytes += hit.payload.len() + 3 * ALLOCATION + results * INDEXED_NAME;
        answer.hits.push(hit);
        answer.shelf_life.until = answer.shelf_life.until.min(shelf_life.until);
        answer.shelf_life.needs_ttr |= shelf_life.needs_ttr;
    }

    /// The leading search goes out on one more link, whose hits need their time too. False if there is no room.
    pub(super) fn add_sibling(&mut self, now: Time, link: &Arc<Forwarder>) -> bool {
        let siblings = &mut self.answer_mut().siblings;
        if siblings.len() == Self::MAX_SIBLINGS {
            return false;
        }
        siblings.push(link.clone());
        self.opened = now;
        true
    }

    /// Whether one of its links stopped passing messages before `deadline`.
    pub(super) fn failed_before(&self, deadline: Time, now: Time) -> bool {
        self.links().any(|link| link.failed_before(deadline, now))
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Arc<Forwarder>> {
        [&self.forwarder].into_iter().chain(self.answer.iter().flat_map(|answer| &answer.siblings))
    }

    pub(super) fn shelf_life(&self) -> ShelfLife {
        self.answer.as_ref().map_or(ShelfLife::ENDLESS, |answer| answer.shelf_life)
    }

    pub(super) fn ttr(&self) -> Duration {
        Duration::from_millis(self.ttr_millis.into())
    }

    pub(super) fn conclude_refresh(&mut self, next_ttr: impl FnOnce(Duration) -> Duration) {
        (self.ttr_millis, self.chore) = (millis(next_ttr(self.ttr())), Chore::Share);
    }

    pub(super) fn good_until(&self, policy: &Policy) -> Time {
        let ShelfLife { until, needs_ttr } = self.shelf_life();
        let ttr = needs_ttr.then(|| policy.ttr_in_force(self.ttr())).flatten();
        ttr.map_or(until, |ttr| until.min(self.opened + ttr))
    }

    /// The memory that it holds outside its table.
    pub(super) fn heap_bytes(&self) -> usize {
        let answered = if self.answered.is_empty() { 0 } else { size_of_val(&*self.answered) + ALLOCATION };
        let slots = |answer: &Answer| {
            answer.hits.capacity() * size_of::<CachedHit>() + answer.siblings.capacity() * size_of::<usize>()
        };
        answered + self.answer.as_ref().map_or(0, |answer| answer.bytes + slots(answer))
    }

    fn answer_mut(&mut self) -> &mut Answer {
        self.answer.get_or_insert_with(|| {
            let shelf_life = ShelfLife::ENDLESS;
            Box::new(Answer {
                hits: Vec::new(),
                siblings: Vec::new(),
                bytes: size_of::<Answer>() + 2 * ALLOCATION,
                shelf_life,
            })
        })
    }
}

fn millis(span: Duration) -> u32 {
    span.as_millis().try_into().unwrap_or(u32::MAX)
}

/// A hit as it came from the neighbour. It parses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CachedHit {
    pub(super) ttl: Ttl,
    pub(super) hops: u8,
    speed: u32,
    /// The one neighbour that can pass a PUSH to its source, if there is no other way to that.
    pub(super) only_by: Option<Route>,
    pub(super) payload: Bytes,
}

impl CachedHit {
    pub(super) fn copy_of(frame: &Frame<'_>, hit: &Hit<'_>, came_by: Route) -> Self {
        Self::new(frame.ttl, frame.hops, Bytes::copy_from_slice(frame.payload), hit, came_by)
    }

    pub(super) fn new(ttl: Ttl, hops: u8, payload: Bytes, hit: &Hit<'_>, came_by: Route) -> Self {
        let only_by = (hit.trailer.needs_push() && !hit.trailer.names_push_proxy()).then_some(came_by);
        Self { ttl, hops, speed: hit.speed, only_by, payload }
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
    pub(crate) side: Side,
    pub(super) muid: Muid,
    pub(crate) hops: u8,
    pub(super) min_speed: u16,
    pub(super) route: Route,
    /// The hops of the hits that its TTL would have reached and that it has not had yet: from the first, up to the second.
    pub(super) reach: (u16, u16),
}

impl Asker {
    pub(super) fn wants(self, hit: &CachedHit) -> bool {
        hit.speed >= self.min_speed.into()
            && (self.reach.0..self.reach.1).contains(&hit.hops.into())
            && hit.only_by.is_none_or(|route| route == self.route)
    }
}

//! The TCP connections of a capture, each followed from its first packet to its last.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hitgate_core::cache::LinkId;
use hitgate_core::gateway::Intercepted;
use hitgate_core::side::{PerSide, Side};
use hitgate_core::time::Time;
use lru::LruCache;

use super::context::RunContext;
use super::reassembly::Reassembly;
use super::segment::Segment;
use super::stream_pair::StreamPair;

const MAX_FLOWS: usize = 100_000;
const MAX_WAITING_BYTES: usize = 64 << 20;
/// Long enough to know a closed connection's retransmissions for what they are.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
const READABLE_IDLE_LIMIT: Duration = Duration::from_secs(2 * 3600);

/// Both ends, the lower first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FlowKey(SocketAddr, SocketAddr);

impl Hash for FlowKey {
    /// Hashes an IPv4 end as one word, which is several times faster than field by field.
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        for end in [self.0, self.1] {
            match end.ip() {
                IpAddr::V4(host) => hasher.write_u64(u64::from(host.to_bits()) << 16 | u64::from(end.port())),
                IpAddr::V6(_) => end.hash(hasher),
            }
        }
    }
}

pub(super) struct Flows {
    settings: Intercepted,
    /// Longest idle first.
    table: LruCache<FlowKey, Flow, std::hash::RandomState>,
    keys: HashMap<LinkId, FlowKey>,
    with_holes: BTreeSet<FlowKey>,
    waiting_bytes: usize,
    next_id: u64,
}

struct Flow {
    streams: PerSide<Reassembly>,
    stream_pair: StreamPair,
    began: Time,
    last_seen: Time,
    is_closed: bool,
}

impl Flows {
    pub(super) fn new(settings: Intercepted) -> Self {
        Self {
            settings,
            table: LruCache::unbounded_with_hasher(Default::default()),
            keys: HashMap::new(),
            with_holes: BTreeSet::new(),
            waiting_bytes: 0,
            next_id: 0,
        }
    }

    pub(super) fn push(&mut self, segment: &Segment<'_>, ctx: &mut RunContext) {
        let key = FlowKey(segment.from.min(segment.to), segment.from.max(segment.to));
        let belongs_to_known =
            self.table.get(&key).is_some_and(|flow| !flow.is_replaced_by(ctx.now, segment));
        if !belongs_to_known {
            if !segment.syn && segment.len() == 0 {
                return;
            }
            self.remove(key, ctx);
            self.open(key, segment, ctx);
        }
        let is_crowded = self.waiting_bytes > MAX_WAITING_BYTES;
        self.change(key, |flow| {
            flow.push(segment, ctx);
            if is_crowded {
                flow.skip_holes(Time::NEVER, ctx);
            }
        });
        self.dispatch_events(ctx);
    }

    /// Gives up on holes and connections that have waited too long.
    pub(super) fn tick(&mut self, ctx: &mut RunContext) {
        for key in self.with_holes.clone() {
            self.change(key, |flow| flow.skip_holes(ctx.now, ctx));
        }
        for _ in 0..self.table.len() {
            let Some((&key, flow)) = self.table.peek_lru() else { break };
            match ctx.now.since(flow.last_seen) {
                idle if idle < IDLE_LIMIT => break,
                idle if idle < READABLE_IDLE_LIMIT && flow.stream_pair.is_readable() => {
                    self.table.promote(&key);
                }
                _ => self.remove(key, ctx),
            }
        }
        self.dispatch_events(ctx);
    }

    /// The capture ends here, but its links did not, so no query is sent again on their account.
    pub(super) fn finish(mut self, ctx: &mut RunContext) {
        for key in self.with_holes.clone() {
            self.change(key, |flow| flow.skip_holes(Time::NEVER, ctx));
        }
        self.dispatch_events(ctx);
        for (_, flow) in self.table.iter_mut() {
            flow.stream_pair.close(ctx);
        }
    }

    fn dispatch_events(&mut self, ctx: &mut RunContext) {
        while let Some(event) = ctx.events.pop_front() {
            if let Some(flow) = self.keys.get(&event.to).and_then(|key| self.table.peek_mut(key)) {
                flow.stream_pair.handle_event(event.kind, ctx);
            }
        }
    }

    fn open(&mut self, key: FlowKey, first: &Segment<'_>, ctx: &mut RunContext) {
        if self.table.len() >= MAX_FLOWS {
            self.make_room(ctx);
        }
        let id = LinkId(self.next_id);
        self.next_id += 1;
        let stream_pair = StreamPair::new(id, first, &self.settings);
        let (began, last_seen) = (ctx.now, ctx.now);
        self.table
            .put(key, Flow { streams: PerSide::default(), stream_pair, began, last_seen, is_closed: false });
        self.keys.insert(id, key);
    }

    /// A port scan must not push out the links, so they are passed over a few times.
    fn make_room(&mut self, ctx: &mut RunContext) {
        for chances in (0..64).rev() {
            let Some((&key, flow)) = self.table.peek_lru() else { return };
            if chances == 0 || !flow.stream_pair.is_readable() {
                return self.remove(key, ctx);
            }
            self.table.promote(&key);
        }
    }

    fn remove(&mut self, key: FlowKey, ctx: &mut RunContext) {
        self.change(key, |flow| flow.close(ctx));
        if let Some(flow) = self.table.pop(&key) {
            self.keys.remove(&flow.stream_pair.id());
        }
    }

    fn change(&mut self, key: FlowKey, change: impl FnOnce(&mut Flow)) {
        let Some(flow) = self.table.peek_mut(&key) else { return };
        let before = flow.waiting_bytes();
        change(flow);
        let after = flow.waiting_bytes();
        self.waiting_bytes = self.waiting_bytes - before + after;
        if before == 0 && after > 0 {
            self.with_holes.insert(key);
        } else if before > 0 && after == 0 {
            self.with_holes.remove(&key);
        }
    }
}

impl Flow {
    fn sender(&self, segment: &Segment<'_>) -> Side {
        if segment.from == self.stream_pair.ends.inside { Side::Inside } else { Side::Outside }
    }

    /// Whether the segment opens a new connection between the same ports.
    fn is_replaced_by(&self, now: Time, segment: &Segment<'_>) -> bool {
        /// A SYN is sent again for about this long.
        const SYN_RETRIES: Duration = Duration::from_secs(130);
        let stream = &self.streams[self.sender(segment)];
        let is_same_syn =
            !stream.has_begun() || stream.began_with(segment) && now.since(self.began) < SYN_RETRIES;
        segment.syn && (self.is_closed || !is_same_syn)
    }

    fn push(&mut self, segment: &Segment<'_>, ctx: &mut RunContext) {
        self.last_seen = ctx.now;
        if self.is_closed {
            return;
        }
        let from = self.sender(segment);
        if let Some(ack) = segment.ack {
            self.streams[from.other()].note_ack(ack);
        }
        if segment.rst {
            self.skip_holes(Time::NEVER, ctx);
            self.stream_pair.note_reset(from);
            return self.close(ctx);
        }
        if segment.len() > 0 && !self.streams[from.other()].has_begun() {
            self.stream_pair.note_one_way(from);
        }
        self.streams[from].push(ctx.now, segment, &mut |piece| self.stream_pair.take(from, piece, ctx));
        if self.streams.inside.has_ended() && self.streams.outside.has_ended() {
            self.close(ctx);
        }
    }

    fn skip_holes(&mut self, deadline: Time, ctx: &mut RunContext) {
        for from in Side::BOTH {
            self.streams[from]
                .skip_overdue_holes(deadline, &mut |piece| self.stream_pair.take(from, piece, ctx));
        }
    }

    fn close(&mut self, ctx: &mut RunContext) {
        self.skip_holes(Time::NEVER, ctx);
        self.stream_pair.close(ctx);
        self.is_closed = true;
    }

    fn waiting_bytes(&self) -> usize {
        self.streams.inside.waiting_bytes() + self.streams.outside.waiting_bytes()
    }
}

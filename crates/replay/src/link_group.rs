//! One captured connection, as a link in each run that would be handed it.
//!
//! Only the first link follows the handshake and inflates. The others are given the frames that it found, so that a
//! further run costs little more than its cache.

use std::net::SocketAddr;

use bytes::Bytes;
use hitgate_core::cache::{LinkEventKind, LinkId, Neighbor, QueryDecision};
use hitgate_core::gateway::LinkKind;
use hitgate_core::link::{Hooks, Link, Observer};
use hitgate_core::side::{PerSide, Side};
use hitgate_core::time::Time;
use hitgate_core::uplink::SavingMeter;
use hitgate_wire::{Frame, Invalidation, Role};

use super::context::Context;
use super::run::Run;
use super::servents::KnownServents;

/// What every link holds, here and in its cache, beyond its `memory`.
const LINK_BYTES: usize = size_of::<RunLink>() + 1024;

pub(super) struct LinkGroup {
    id: LinkId,
    ends: PerSide<SocketAddr>,
    dialler: Side,
    reader: RunLink,
    /// They are made when the handshake has ended.
    others: Option<Vec<RunLink>>,
    /// Whether the caches have been told that a side's hits may be missing.
    is_suspended: PerSide<bool>,
}

struct RunLink {
    run: usize,
    link: Link,
    /// By the side that a stream comes from.
    savings: PerSide<SavingMeter>,
}

impl LinkGroup {
    /// `None` if no run would be handed the connection.
    pub(super) fn new(
        id: LinkId,
        ends: PerSide<SocketAddr>,
        dialler: Side,
        ctx: &Context,
    ) -> Option<Box<Self>> {
        let first = ctx.runs.iter().position(|run| run.intercept.takes(ends, dialler))?;
        let reader = RunLink::new(first, id, ends, dialler, ctx);
        Some(Box::new(Self { id, ends, dialler, reader, others: None, is_suspended: PerSide::default() }))
    }

    /// The link that has the captured bytes.
    pub(super) fn reader(&self) -> &Link {
        &self.reader.link
    }

    pub(super) fn is_in_own_run(&self) -> bool {
        self.reader.run == Context::OWN
    }

    pub(super) fn assume_plain_frames(&mut self, ctx: &Context) {
        self.reader.link.assume_plain_frames();
        self.open_others(ctx);
    }

    /// Tells whether reading can go on at the start of a later frame.
    pub(super) fn skip_lost_bytes(&mut self, from: Side) -> bool {
        self.reader.link.skip_lost_bytes(from)
    }

    /// Returns the sides whose frames can no longer be told apart.
    pub(super) fn receive(&mut self, from: Side, data: &[u8], ctx: &mut Context) -> PerSide<bool> {
        self.reader.link.receive(ctx.now, from, Bytes::copy_from_slice(data));
        let is_broken = self.advance(ctx);
        let is_deflated = self.reader.link.is_deflated(from);
        for RunLink { run, savings, .. } in self.links() {
            savings[from].note_wire_bytes(data.len());
            savings[from].settle(from, is_deflated, &ctx.runs[*run].gateway.metrics);
        }
        is_broken
    }

    pub(super) fn receive_end(&mut self, from: Side, ctx: &mut Context) {
        self.reader.link.receive_end(from);
        self.advance(ctx);
        for other in self.others.iter_mut().flatten() {
            other.link.receive_end(from);
            other.catch_up(self.ends, ctx);
        }
    }

    pub(super) fn handle_event(&mut self, run: usize, kind: LinkEventKind, ctx: &mut Context) {
        let ends = self.ends;
        let Some(target) = self.links().find(|link| link.run == run) else { return };
        let mut hooks =
            RunHooks { now: ctx.now, ends, run: &mut ctx.runs[run], savings: &mut target.savings, tap: None };
        target.link.handle_event(ctx.now, kind, &mut hooks);
        target.catch_up(ends, ctx);
    }

    /// Hits from `side` may have been missed since it was last heard. No entry is then made or used until `resume`.
    pub(super) fn suspend(&mut self, side: Side, ctx: &mut Context) {
        self.is_suspended[side] = true;
        for RunLink { run, link, .. } in self.links() {
            link.note_vanished(side);
            ctx.queue_events(*run, link.take_events());
        }
    }

    /// `by` reset the connection at that time.
    pub(super) fn note_reset(&mut self, by: Side, at: Time, ctx: &mut Context) {
        self.is_suspended[by.other()] = true;
        for RunLink { link, .. } in self.links() {
            link.expect_no_hits(at, by.other());
        }
        self.suspend(by, ctx);
    }

    pub(super) fn is_suspended(&self, side: Side) -> bool {
        self.is_suspended[side]
    }

    pub(super) fn resume(&mut self, side: Side) {
        self.is_suspended[side] = false;
        for RunLink { link, .. } in self.links() {
            link.note_returned(side);
        }
    }

    pub(super) fn memory(&self) -> usize {
        let links = [&self.reader].into_iter().chain(self.others.iter().flatten());
        links.map(|one| LINK_BYTES + one.link.memory().total()).sum()
    }

    pub(super) fn close(self, ctx: &mut Context) {
        for RunLink { run, link, .. } in [self.reader].into_iter().chain(self.others.into_iter().flatten()) {
            ctx.runs[run].recorder.note_message(ctx.now, self.ends, PerSide::default(), None);
            ctx.queue_events(run, link.close(ctx.now));
        }
    }

    fn links(&mut self) -> impl Iterator<Item = &mut RunLink> {
        [&mut self.reader].into_iter().chain(self.others.iter_mut().flatten())
    }

    /// Passes on the frames after each bounded step, as a few deflated bytes can hold a great many.
    fn advance(&mut self, ctx: &mut Context) -> PerSide<bool> {
        let mut is_broken = PerSide::default();
        loop {
            let mut frames = PerSide::<Vec<u8>>::default();
            let is_shared = self.others.as_ref().map_or(ctx.runs.len() > 1, |others| !others.is_empty());
            let tap = Tap { servents: &mut ctx.servents, frames: is_shared.then_some(&mut frames) };
            if let Some(side) = self.reader.step(ctx.now, self.ends, &mut ctx.runs, Some(tap)) {
                is_broken[side] = true;
            }
            ctx.queue_events(self.reader.run, self.reader.link.take_events());
            self.open_others(ctx);
            for from in Side::BOTH {
                if frames[from].is_empty() {
                    continue;
                }
                let bytes = Bytes::from(std::mem::take(&mut frames[from]));
                for other in self.others.iter_mut().flatten() {
                    other.link.receive_copy(ctx.now, from, bytes.clone());
                    other.catch_up(self.ends, ctx);
                }
            }
            if !self.reader.link.is_ready() {
                return is_broken;
            }
        }
    }

    fn open_others(&mut self, ctx: &Context) {
        if self.others.is_some() || self.reader.link.kind() != Some(LinkKind::Gnutella) {
            return;
        }
        let mut others = Vec::new();
        for run in self.reader.run + 1..ctx.runs.len() {
            if ctx.runs[run].intercept.takes(self.ends, self.dialler) {
                let mut other = RunLink::new(run, self.id, self.ends, self.dialler, ctx);
                other.link.assume_handshake(self.reader.link.roles());
                others.push(other);
            }
        }
        self.others = Some(others);
    }
}

impl RunLink {
    fn new(run: usize, id: LinkId, ends: PerSide<SocketAddr>, dialler: Side, ctx: &Context) -> Self {
        let mut link = Link::new(ctx.runs[run].gateway.clone(), id, ends, dialler);
        for to in Side::BOTH {
            link.discard_output(to);
        }
        Self { run, link, savings: PerSide::default() }
    }

    /// Handles whole frames and events, neither of which can break a link.
    fn catch_up(&mut self, ends: PerSide<SocketAddr>, ctx: &mut Context) {
        loop {
            self.step(ctx.now, ends, &mut ctx.runs, None);
            ctx.queue_events(self.run, self.link.take_events());
            if !self.link.is_ready() {
                return;
            }
        }
    }

    /// Returns the side whose frames can no longer be told apart, if there is one.
    fn step(
        &mut self,
        now: Time,
        ends: PerSide<SocketAddr>,
        runs: &mut [Run],
        tap: Option<Tap<'_>>,
    ) -> Option<Side> {
        let mut hooks = RunHooks { now, ends, run: &mut runs[self.run], savings: &mut self.savings, tap };
        let advanced = self.link.advance(now, &mut hooks);
        self.link.assume_acknowledged(now);
        advanced.err().map(|(side, _)| side)
    }
}

struct RunHooks<'a, 't> {
    now: Time,
    ends: PerSide<SocketAddr>,
    run: &'a mut Run,
    savings: &'a mut PerSide<SavingMeter>,
    /// Only the reader has one.
    tap: Option<Tap<'t>>,
}

/// Where the reader's frames go, beside its own cache.
struct Tap<'a> {
    servents: &'a mut KnownServents,
    /// For the other links, if there are any.
    frames: Option<&'a mut PerSide<Vec<u8>>>,
}

impl Hooks for RunHooks<'_, '_> {
    fn filter_hit(&mut self, hit: &Frame<'_>) -> bool {
        let would_not_have_come =
            self.run.recorder.recall_tracker.note_captured(Neighbor(self.ends.outside), hit);
        if would_not_have_come {
            self.savings.outside.note_saved(hit);
        }
        !would_not_have_come
    }
}

impl Observer for RunHooks<'_, '_> {
    fn on_message(&mut self, roles: PerSide<Option<Role>>, from: Side, message: &Frame<'_>) {
        self.savings[from].note_frame(message);
        self.run.recorder.note_message(self.now, self.ends, roles, Some((from, message)));
        if let Some(tap) = &mut self.tap {
            tap.servents.learn_from(message);
            if let Some(frames) = &mut tap.frames {
                message.write_to(&mut frames[from]);
            }
        }
    }

    fn on_decision(&mut self, query: &Frame<'_>, decision: &QueryDecision) {
        if decision.reason.outcome().stops_at_gateway() {
            self.savings.inside.note_saved(query);
        }
        self.run.recorder.note_decision(self.now, self.ends, query, decision);
    }

    fn on_resend(&mut self, query: &Frame<'_>) {
        self.savings.inside.note_resent(query);
        self.run.recorder.recall_tracker.close(Neighbor(self.ends.outside), query.muid);
    }

    fn on_served_hit(&mut self, hit: &Frame<'_>) {
        self.run.recorder.recall_tracker.note_served(Neighbor(self.ends.outside), hit);
    }

    fn on_invalidation(&mut self, notice: &Invalidation<'_>) {
        if let Some(store) = &mut self.run.store {
            store.catalog.purge(notice);
        }
    }
}

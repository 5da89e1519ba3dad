//! What a readable link does with each message.

use std::sync::Arc;

use hitgate_wire::{Frame, Invalidation, Kind};

use super::{Direction, EVENTS_PER_TURN, FramingError, InvalidationOutcome, Link, STEPS_PER_TURN, Side};
use crate::cache::{Reason, Upstream};
use crate::time::Time;

/// What a driver wants to know of a link's messages. A replay compares the cache with what really happened.
pub trait Probe {
    /// Any message, before anything is done with it.
    fn saw(&mut self, _from: Side, _message: &Frame<'_>) {}

    /// Whether a query is to wait for a `LinkEventKind::LookupDone`. It must not unless it `may_wait`.
    fn looks_up(&mut self, _now: Time, _link: &Arc<Upstream>, _query: &Frame<'_>, _may_wait: bool) -> bool {
        false
    }

    /// This and the next two are about queries from inside.
    fn decided(&mut self, _query: &Frame<'_>, _reason: Reason) {}

    /// A coalesced query went out after all.
    fn resent(&mut self, _query: &Frame<'_>) {}

    /// The gateway made this hit.
    fn served(&mut self, _hit: &Frame<'_>) {}

    fn invalidated(&mut self, _notice: &Invalidation<'_>) {}

    /// Whether to treat a hit from outside as if it had never come.
    fn intercepts(&mut self, _hit: &Frame<'_>) -> bool {
        false
    }
}

pub(super) enum Action {
    Relay,
    Drop,
    /// Send this frame in its place.
    Replace(Vec<u8>),
}

impl Link {
    pub(super) fn relay_frames(
        &mut self,
        now: Time,
        from: Side,
        probe: &mut impl Probe,
    ) -> Result<(), FramingError> {
        for _ in 0..STEPS_PER_TURN {
            if !self.can_relay(from) {
                break;
            }
            let frames =
                self.recv_buffers[from].peek_frames().inspect_err(|_| self.recv_buffers[from].clear())?;
            // Frames that pass unchanged are queued as one slice, which is the last `passing` bytes of those handled.
            let (mut handled, mut passing) = (0, 0);
            while self.has_room_for(from)
                && self.events.len() < EVENTS_PER_TURN
                && let Ok(Some(frame)) = Frame::parse(&frames[handled..])
            {
                handled += frame.wire_len();
                let action = self.handle(now, from, &frame, probe);
                if let Action::Relay = action {
                    passing += frame.wire_len();
                    continue;
                }
                self.pass_frames(from, std::mem::take(&mut passing));
                self.recv_buffers[from].take_frames(frame.wire_len());
                if let Action::Replace(changed) = action {
                    self.send_buffers[from.other()].push(changed.into());
                }
            }
            self.pass_frames(from, passing);
            self.handle_own_events(now, probe);
        }
        Ok(())
    }

    fn pass_frames(&mut self, from: Side, len: usize) {
        if len > 0 {
            self.send_buffers[from.other()].push(self.recv_buffers[from].take_frames(len));
        }
    }

    fn handle(&mut self, now: Time, from: Side, frame: &Frame<'_>, probe: &mut impl Probe) -> Action {
        let kind = frame.kind();
        self.gateway.metrics.messages[Direction::away_from(from)][kind].inc();
        probe.saw(from, frame);
        match (kind, from) {
            (Kind::Query, Side::Inside) if self.defer_query(now, frame, probe) => Action::Drop,
            (Kind::Query, _) => self.handle_query(now, from, frame, probe),
            (Kind::QueryHit, Side::Outside) => self.handle_hit_from_outside(now, frame, probe),
            (Kind::QueryHit, Side::Inside) => self.handle_hit_from_inside(now, frame),
            (Kind::Pong, Side::Outside) => {
                if let Some(link) = &self.upstreams.inside {
                    link.on_pong(now, frame);
                }
                Action::Relay
            }
            (Kind::RouteTable, _) => {
                if let Some(link) = &self.upstreams[from] {
                    link.on_route_table(now, frame.payload);
                }
                Action::Relay
            }
            (Kind::Vendor, _) => {
                if let Some(link) = &self.upstreams[from] {
                    self.events.extend(self.gateway.cache.on_vendor_message(now, link, frame));
                }
                Action::Relay
            }
            (Kind::Invalidation, _) => {
                let notice = self.handle_invalidation(now, from, frame, probe);
                self.gateway.metrics.invalidations[notice].inc();
                Action::Relay
            }
            _ => Action::Relay,
        }
    }

    fn handle_invalidation(
        &mut self,
        now: Time,
        from: Side,
        frame: &Frame<'_>,
        probe: &mut impl Probe,
    ) -> InvalidationOutcome {
        let policy = &self.gateway.cache.policy;
        let is_heeded = policy.obeys_invalidation() && policy.settings().obeys(from);
        let Some(notice) = Invalidation::parse(frame.payload).filter(|_| is_heeded) else {
            return InvalidationOutcome::Ignored;
        };
        if !self.purge_limiters[from].take(now, policy.settings().max_purge_rate) {
            return InvalidationOutcome::OverRate;
        }
        let (_, events) = self.gateway.cache.on_invalidation(now, &notice);
        self.events.extend(events);
        probe.invalidated(&notice);
        InvalidationOutcome::Obeyed
    }

    fn handle_own_events(&mut self, now: Time, probe: &mut impl Probe) {
        let id = self.id;
        let own: Vec<_> = self.events.extract_if(.., |events| events.to == id).collect();
        for events in own {
            self.handle_event(now, events.kind, probe);
        }
    }
}

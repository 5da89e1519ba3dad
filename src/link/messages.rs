//! What a readable link does with each message.

use std::sync::Arc;

use bytes::Buf;

use super::{Direction, Fault, Link, MAIL_PER_TURN, Notice, STEPS_PER_TURN, Side};
use crate::cache::{Forwarder, Reason};
use crate::time::Time;
use crate::wire::{Frame, Invalidation, Kind};

/// What a driver wants to know of a link's messages. A replay compares the cache with what really happened.
pub(crate) trait Probe {
    /// Any message, before anything is done with it.
    fn saw(&mut self, _from: Side, _message: &Frame<'_>) {}

    /// Whether a query is to wait for a `Letter::LookedUp`. It must not unless it `may_wait`.
    fn looks_up(&mut self, _now: Time, _link: &Arc<Forwarder>, _query: &Frame<'_>, _may_wait: bool) -> bool {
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
    ) -> Result<(), Fault> {
        for _ in 0..STEPS_PER_TURN {
            if !self.can_relay(from) {
                break;
            }
            let mut frames = self.inboxes[from].next_frames().inspect_err(|_| self.inboxes[from].clear())?;
            // Frames that pass unchanged are queued as one slice, which ends at `passing`.
            let mut passing = 0;
            while self.has_room_for(from)
                && self.mail.len() < MAIL_PER_TURN
                && let Ok(Some(frame)) = Frame::parse(&frames[passing..])
            {
                let len = frame.wire_len();
                match self.handle(now, from, &frame, probe) {
                    Action::Relay => passing += len,
                    Action::Drop => {
                        self.outboxes[from.other()].push(frames.split_to(std::mem::take(&mut passing)));
                        frames.advance(len);
                    }
                    Action::Replace(changed) => {
                        self.outboxes[from.other()].push(frames.split_to(std::mem::take(&mut passing)));
                        self.outboxes[from.other()].push(changed.into());
                        frames.advance(len);
                    }
                }
            }
            self.outboxes[from.other()].push(frames.split_to(passing));
            self.inboxes[from].put_back(frames);
            self.open_own_mail(now, probe);
        }
        Ok(())
    }

    fn handle(&mut self, now: Time, from: Side, frame: &Frame<'_>, probe: &mut impl Probe) -> Action {
        let kind = frame.kind();
        self.gateway.figures.messages[Direction::away_from(from)][kind].inc();
        probe.saw(from, frame);
        match (kind, from) {
            (Kind::Query, Side::Inside) if self.makes_wait(now, frame, probe) => Action::Drop,
            (Kind::Query, _) => self.handle_query(now, from, frame, probe),
            (Kind::QueryHit, Side::Outside) => self.handle_hit_from_outside(now, frame, probe),
            (Kind::QueryHit, Side::Inside) => self.handle_hit_from_inside(now, frame),
            (Kind::Pong, Side::Outside) => {
                self.forwarders.inside.iter().for_each(|link| self.gateway.cache.on_pong(now, link, frame));
                Action::Relay
            }
            (Kind::Invalidation, _) => {
                let notice = self.handle_invalidation(now, from, frame, probe);
                self.gateway.figures.invalidations[notice].inc();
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
    ) -> Notice {
        let policy = &self.gateway.cache.policy;
        let is_heeded = policy.obeys_invalidation() && policy.settings().obeys(from);
        let Some(notice) = Invalidation::parse(frame.payload).filter(|_| is_heeded) else {
            return Notice::Ignored;
        };
        if !self.purge_allowances[from].take(now, policy.settings().max_purge_rate) {
            return Notice::OverRate;
        }
        self.gateway.cache.on_invalidation(now, &notice, &mut self.mail);
        probe.invalidated(&notice);
        Notice::Obeyed
    }

    fn open_own_mail(&mut self, now: Time, probe: &mut impl Probe) {
        let id = self.id;
        let own: Vec<_> = self.mail.extract_if(.., |mail| mail.to == id).collect();
        own.into_iter().for_each(|mail| self.deliver(now, mail.letter, probe));
    }
}

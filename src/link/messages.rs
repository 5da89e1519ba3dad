//! What a readable link does with each message, and with letters from other links.

use bytes::Buf;

use super::{Direction, Fault, Link, MAIL_PER_TURN, STEPS_PER_TURN, Side};
use crate::cache::{Asker, CachedHit, Delivery, Letter, Outcome, Verdict};
use crate::time::Time;
use crate::wire::{Frame, Hit, Invalidation, Kind};

/// Hits for a joined query cannot be made to wait, so past this backlog they are dropped.
const JOINED_HITS_LIMIT: usize = 2 << 20;

/// What a driver wants to know of a link's messages. A replay compares the cache with what really happened.
pub(crate) trait Probe {
    fn decided(&mut self, _query: &Frame<'_>, _outcome: Outcome) {}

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

enum Action {
    Relay,
    Drop,
    /// Relay it with these two bytes at this offset of its payload.
    Patch(usize, [u8; 2]),
}

impl Action {
    fn set_port(port: Option<u16>) -> Self {
        port.map_or(Self::Relay, |port| Self::Patch(Hit::PORT_OFFSET, port.to_le_bytes()))
    }
}

fn patched(frame: &Frame<'_>, offset: usize, bytes: [u8; 2]) -> Vec<u8> {
    let mut changed = frame.to_vec();
    changed[Frame::HEADER_LEN + offset..][..2].copy_from_slice(&bytes);
    changed
}

impl Link {
    /// Acts on a letter. What it queues is written after the next `advance`.
    pub(crate) fn deliver(&mut self, now: Time, letter: Letter, probe: &mut impl Probe) {
        match letter {
            Letter::Hit(..) if self.served_backlog >= JOINED_HITS_LIMIT => {
                self.gateway.figures.undelivered_hits.inc()
            }
            Letter::Hit(asker, hit) => self.serve(asker, &hit, probe),
            Letter::SendYourOwn(_)
                if self.outboxes.outside.has_ended() || self.inboxes.outside.has_ended() => {}
            Letter::SendYourOwn(bytes) => {
                let Ok(Some(query)) = Frame::parse(&bytes) else { return };
                probe.resent(&query);
                self.gateway.cache.on_query_resent(now, &self.forwarder, &query, &mut self.mail);
                self.gateway.figures.query_bytes[Side::Outside].inc_by(bytes.len() as u64);
                self.outboxes.outside.push(bytes);
            }
        }
    }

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
                    Action::Patch(offset, bytes) => {
                        let changed = patched(&frame, offset, bytes);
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
        match (kind, from) {
            (Kind::Query, Side::Inside) => return self.handle_query(now, frame, probe),
            (Kind::QueryHit, Side::Outside) => return self.handle_hit(now, frame, probe),
            (Kind::QueryHit, Side::Inside) => {
                return Action::set_port(self.gateway.steering.port_going_out(frame.payload));
            }
            (Kind::Query, Side::Outside) => {
                self.gateway.cache.on_query_from_outside(now, &self.forwarder, frame, &mut self.mail)
            }
            (Kind::Invalidation, _) => {
                if let Some(notice) = Invalidation::parse(frame.payload) {
                    self.gateway.cache.on_invalidation(now, &notice, &mut self.mail);
                    probe.invalidated(&notice);
                }
            }
            _ => {}
        }
        Action::Relay
    }

    fn handle_query(&mut self, now: Time, query: &Frame<'_>, probe: &mut impl Probe) -> Action {
        let (outcome, verdict) =
            self.gateway.cache.on_query_from_inside(now, &self.forwarder, query, &mut self.mail);
        probe.decided(query, outcome);
        let query_bytes = &self.gateway.figures.query_bytes;
        query_bytes[Side::Inside].inc_by(query.wire_len() as u64);
        if !outcome.stops_at_gateway() {
            query_bytes[Side::Outside].inc_by(query.wire_len() as u64);
        }
        match verdict {
            Verdict::Forward => Action::Relay,
            Verdict::ForwardForAnySpeed => Action::Patch(0, [0; 2]),
            Verdict::Drop => Action::Drop,
            Verdict::Answer(asker, hits) => {
                hits.iter().for_each(|hit| self.serve(asker, hit, probe));
                Action::Drop
            }
        }
    }

    fn handle_hit(&mut self, now: Time, hit: &Frame<'_>, probe: &mut impl Probe) -> Action {
        if probe.intercepts(hit) {
            return Action::Drop;
        }
        let hit_bytes = &self.gateway.figures.hit_bytes;
        hit_bytes[Side::Outside].inc_by(hit.wire_len() as u64);
        let delivery = self.gateway.cache.on_hit_from_outside(now, &self.forwarder, hit, &mut self.mail);
        let Delivery::Pass { query_hops } = delivery else { return Action::Drop };
        hit_bytes[Side::Inside].inc_by(hit.wire_len() as u64);
        Action::set_port(self.gateway.steering.port_going_in(hit.payload, query_hops))
    }

    fn serve(&mut self, asker: Asker, hit: &CachedHit, probe: &mut impl Probe) {
        let outbox = &mut self.outboxes.inside;
        if outbox.has_ended() {
            return;
        }
        let reply = hit.addressed_to(asker);
        probe.served(&reply);
        self.gateway.figures.hit_bytes[Side::Inside].inc_by(reply.wire_len() as u64);
        match self.gateway.steering.port_going_in(reply.payload, Some(asker.hops)) {
            Some(port) => outbox.push(patched(&reply, Hit::PORT_OFFSET, port.to_le_bytes()).into()),
            None => outbox.push_frame(&reply),
        }
        self.served_backlog += reply.wire_len();
    }

    fn open_own_mail(&mut self, now: Time, probe: &mut impl Probe) {
        let id = self.id;
        let own: Vec<_> = self.mail.extract_if(.., |mail| mail.to == id).collect();
        own.into_iter().for_each(|mail| self.deliver(now, mail.letter, probe));
    }
}

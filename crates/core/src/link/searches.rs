//! What a readable link does with queries and hits, and with letters from other links.
//!
//! The cache is asked the same for either side. Queries from outside are only noted, unless the settings say to answer them.

use hitgate_wire::{Frame, Hit};

use super::messages::{Action, Probe};
use super::{Link, Side};
use crate::cache::{Asker, CachedHit, Delivery, Letter, Outcome, QueryDecision, Verdict};
use crate::time::Time;

impl Link {
    /// Acts on a letter. What it queues is written after the next `advance`.
    pub fn deliver(&mut self, now: Time, letter: Letter, probe: &mut impl Probe) {
        match letter {
            Letter::LookedUp => self.waiting.release_oldest(),
            Letter::Hit(hit) => self.queue_followed_hit(hit, probe),
            Letter::SendYourOwn(from, _)
                if self.outboxes[from.other()].has_ended() || self.inboxes[from.other()].has_ended() => {}
            Letter::SendYourOwn(from, bytes) => {
                let (Ok(Some(query)), Some(forwarder)) = (Frame::parse(&bytes), &self.forwarders[from])
                else {
                    return;
                };
                self.mail.extend(self.gateway.cache.on_query_resent(now, forwarder, &query));
                if from == Side::Inside {
                    probe.resent(&query);
                    self.gateway.figures.query_bytes[Side::Outside].inc_by(bytes.len() as u64);
                }
                self.outboxes[from.other()].push(bytes);
            }
        }
    }

    pub(super) fn handle_query(
        &mut self,
        now: Time,
        from: Side,
        query: &Frame<'_>,
        probe: &mut impl Probe,
    ) -> Action {
        if let Some(opposite) = &self.forwarders[from.other()] {
            self.mail.extend(self.gateway.cache.on_query_from_neighbor(now, opposite, query));
        }
        let Some(forwarder) = &self.forwarders[from] else { return Action::Relay };
        let QueryDecision { reason, verdict, mail } = self.gateway.cache.on_query(now, forwarder, query);
        self.mail.extend(mail);
        if reason.outcome() == Outcome::Miss {
            self.unacknowledged[from.other()].add_query(now);
        }
        if from == Side::Inside {
            probe.decided(query, reason);
        }
        let (action, sent_len) = match verdict {
            Verdict::Forward => (Action::Relay, query.wire_len()),
            Verdict::ForwardAs(payload) => (
                Action::Replace(Frame { payload: &payload, ..*query }.to_vec()),
                Frame::HEADER_LEN + payload.len(),
            ),
            Verdict::Drop => (Action::Drop, 0),
            Verdict::Answer(asker, hits) => {
                hits.iter().for_each(|hit| self.serve(asker, hit, probe));
                (Action::Drop, 0)
            }
        };
        if from == Side::Inside {
            self.gateway.figures.query_bytes[Side::Inside].inc_by(query.wire_len() as u64);
            self.gateway.figures.query_bytes[Side::Outside].inc_by(sent_len as u64);
        }
        action
    }

    pub(super) fn handle_hit_from_outside(
        &mut self,
        now: Time,
        hit: &Frame<'_>,
        probe: &mut impl Probe,
    ) -> Action {
        if probe.intercepts(hit) {
            return Action::Drop;
        }
        self.gateway.figures.hit_bytes[Side::Outside].inc_by(hit.wire_len() as u64);
        let Delivery::Pass { query_hops } = self.offer_to_cache(now, Side::Inside, hit) else {
            return Action::Drop;
        };
        self.gateway.figures.hit_bytes[Side::Inside].inc_by(hit.wire_len() as u64);
        self.gateway
            .steering
            .port_going_in(hit.payload, query_hops)
            .map_or(Action::Relay, |port| Action::Replace(with_port(hit, port)))
    }

    pub(super) fn handle_hit_from_inside(&mut self, now: Time, hit: &Frame<'_>) -> Action {
        let restored = self.gateway.steering.port_going_out(hit.payload).map(|port| with_port(hit, port));
        let payload = restored.as_ref().map_or(hit.payload, |frame| &frame[Frame::HEADER_LEN..]);
        match self.offer_to_cache(now, Side::Outside, &Frame { payload, ..*hit }) {
            Delivery::Pass { .. } => restored.map_or(Action::Relay, Action::Replace),
            Delivery::Withhold => Action::Drop,
        }
    }

    fn offer_to_cache(&mut self, now: Time, asking: Side, hit: &Frame<'_>) -> Delivery {
        let Some(forwarder) = &self.forwarders[asking] else { return Delivery::Pass { query_hops: None } };
        let (delivery, mail) = self.gateway.cache.on_hit(now, forwarder, hit);
        self.mail.extend(mail);
        delivery
    }

    pub(super) fn serve(&mut self, asker: Asker, hit: &CachedHit, probe: &mut impl Probe) {
        let (outbox, reply) = (&mut self.outboxes[asker.side], hit.addressed_to(asker));
        if outbox.has_ended() {
            return;
        }
        let mut port = None;
        if asker.side == Side::Inside {
            probe.served(&reply);
            self.gateway.figures.hit_bytes[Side::Inside].inc_by(reply.wire_len() as u64);
            port = self.gateway.steering.port_going_in(reply.payload, Some(asker.hops));
        }
        match port {
            Some(port) => outbox.push(with_port(&reply, port).into()),
            None => outbox.push_frame(&reply),
        }
        self.served_backlog[asker.side] += reply.wire_len();
    }
}

fn with_port(hit: &Frame<'_>, port: u16) -> Vec<u8> {
    let mut changed = hit.to_vec();
    changed[Frame::HEADER_LEN + Hit::PORT_OFFSET..][..2].copy_from_slice(&port.to_le_bytes());
    changed
}

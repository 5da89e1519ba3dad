//! Many queries that join one search, and then a burst of hits for it.
//!
//! Single random steps never pile up that much at once, so they do not reach a link's limits for one turn.

use hitgate_wire::{Message, Muid, Ttl};
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::peer::State;
use super::traffic::Search;
use super::world::World;
use crate::cache::LinkId;
use crate::side::Side;

impl World {
    pub(super) fn play_crowd(&mut self) {
        self.drain();
        let open: Vec<LinkId> = self.connections.keys().copied().filter(|&id| self.is_open(id)).collect();
        let Some(&leading_link) = open.choose(&mut self.random) else { return };
        let is_fellow = |id: &LinkId| *id != leading_link && self.judge.have_same_neighbor(*id, leading_link);
        let crowded_link =
            open.into_iter().filter(is_fellow).choose(&mut self.random).unwrap_or(leading_link);

        let leader = Search::plain(Muid(self.random.random()), "crowd");
        let query = self.ask_plainly(leading_link, &leader);
        self.drain();
        let mut followers = Vec::new();
        for _ in 0..*[256, 300].choose(&mut self.random).unwrap() {
            let follower = Search { muid: Muid(self.random.random()), ..leader.clone() };
            followers.push(self.ask_plainly(crowded_link, &follower).muid);
        }
        self.drain();
        let (hits, padding) = *[(12, 900), (12, 900), (6, 3000)].choose(&mut self.random).unwrap();
        for _ in 0..hits {
            let said = leader.large_answer(&query, padding, &mut self.random);
            self.say(leading_link, Side::Outside, said);
        }
        self.drain();
        if self.is_open(leading_link) && self.is_open(crowded_link) {
            self.judge.check_followers(crowded_link, &followers, hits);
        }
    }

    fn ask_plainly(&mut self, link: LinkId, search: &Search) -> Message {
        let said = search.ask_with(Ttl(3), 0);
        let query = said.message.clone();
        self.say(link, Side::Inside, said);
        query
    }

    fn is_open(&self, id: LinkId) -> bool {
        let is_open =
            |side| self.connections.get(&id).is_some_and(|both| both.peers[side].state == State::Open);
        is_open(Side::Inside) && is_open(Side::Outside)
    }

    /// Every peer reads promptly, and the links run until none has anything left to do.
    fn drain(&mut self) {
        for connection in self.connections.values_mut() {
            connection.peers.inside.is_stalled = false;
            connection.peers.outside.is_stalled = false;
        }
        for round in 0.. {
            assert!(round < 100_000, "a link is stuck");
            let busy: Vec<LinkId> = self.connections.keys().copied().filter(|&id| self.is_busy(id)).collect();
            let Some(&id) = busy.choose(&mut self.random) else { return };
            self.turn(id);
        }
    }

    fn is_busy(&self, id: LinkId) -> bool {
        let connection = &self.connections[&id];
        let link = &connection.link;
        let has_bytes_to_move = |side| {
            link.output(side).len() > 0 || connection.peers[side].has_unread_bytes() && link.wants_input(side)
        };
        link.is_ready()
            || !connection.event_channel.is_empty()
            || self.judge.awaits_lookup(id)
            || Side::BOTH.into_iter().any(has_bytes_to_move)
    }
}

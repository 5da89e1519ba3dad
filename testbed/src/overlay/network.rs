//! One run of a world: its servents flood or query dynamically, drop duplicates, and route hits home.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Mode;
use super::border::Border;
use super::world::{Node, Step, World};
use crate::queue::Queue;

/// With four links each, a flood then reaches about a tenth of the network, as a real one reached a part of it.
const FLOOD_TTL: u8 = 4;
const PROBED_LINKS: usize = 3;
const DYNAMIC_TTL: u8 = 2;
const WAIT_PER_HOP: Duration = Duration::from_millis(2400);
const ENOUGH_FOR_A_LEAF: usize = 50;
const ENOUGH_FOR_AN_ULTRAPEER: usize = 150;
/// Its routes are kept for at least this long, which no hit outlasts.
const SEARCH_LASTS: Duration = Duration::from_secs(120);
const NO_LINK: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub(super) search: u32,
    pub(super) link: u32,
    pub(super) to: Node,
    pub(super) hops: u8,
    pub(super) body: Body,
}

#[derive(Clone, Copy)]
pub(super) enum Body {
    Query { ttl: u8, is_out_of_band: bool },
    Hit { source: Node, is_served: bool },
}

/// What came of one search.
#[derive(Clone, Default)]
pub(super) struct Outcome {
    /// Distinct sources that were there when their hits arrived.
    pub(super) sources: Vec<Node>,
    /// The lowest servent that its queries came to. If that is outside, the gateway cannot affect it.
    pub(super) lowest_reached: Node,
    /// Results that a gateway made, and those among them whose source had left.
    pub(super) served: u32,
    pub(super) departed: u32,
    /// Its queries that came to the gateway from inside, and those that left it for outside.
    pub(super) offered: u32,
    pub(super) let_out: u32,
}

enum Event {
    Arrival(Packet),
    /// An ultrapeer's dynamic query takes its next step.
    Widen {
        search: u32,
        node: Node,
        step: u8,
        is_out_of_band: bool,
    },
    Expiry,
    Pong(u32),
}

pub(super) struct Network<'a> {
    world: &'a World,
    border: Border<'a>,
    queue: Queue<Event>,
    is_online: Vec<bool>,
    is_up: Vec<bool>,
    /// Each servent's links and their far ends, to those that forward and to leaves.
    peers: Vec<Vec<(u32, Node)>>,
    leaves: Vec<Vec<(u32, Node)>>,
    /// For each search under way: by which link each servent first got it, and its highest TTL there.
    routes: Vec<FxHashMap<Node, (u32, u8)>>,
    under_way: VecDeque<u32>,
    outcomes: Vec<Outcome>,
}

impl<'a> Network<'a> {
    /// Plays the searches that `is_played` picks. Searches meet only in the gateway, so the others need not be.
    pub(super) fn run(world: &'a World, border: Border<'a>, is_played: impl Fn(u32) -> bool) -> Vec<Outcome> {
        let mut network = Self {
            world,
            border,
            queue: Queue::new(),
            is_online: vec![false; world.servents],
            is_up: vec![false; world.links.len()],
            peers: vec![Vec::new(); world.servents],
            leaves: vec![Vec::new(); world.servents],
            routes: vec![FxHashMap::default(); world.searches.len()],
            under_way: VecDeque::new(),
            outcomes: vec![Outcome::default(); world.searches.len()],
        };
        network.queue.after(Duration::ZERO, Event::Expiry);
        for &(at, step) in &world.script {
            network.run_until(at);
            match step {
                Step::Link(link) => network.link(link),
                Step::Unlink(link) => network.unlink(link),
                Step::Presence(node, is_online) => network.is_online[node as usize] = is_online,
                Step::Search(search) if is_played(search) => network.begin(search),
                Step::Search(_) => {}
            }
        }
        network.run_until(network.queue.now() + 2 * SEARCH_LASTS);
        network.outcomes
    }

    fn run_until(&mut self, end: Duration) {
        while let Some(event) = self.queue.next_before(end) {
            match event {
                Event::Arrival(packet)
                    if !self.is_up[packet.link as usize]
                        || self.routes[packet.search as usize].is_empty() => {}
                Event::Arrival(packet @ Packet { body: Body::Query { ttl, is_out_of_band }, .. }) => {
                    self.take_query(packet, ttl, is_out_of_band)
                }
                Event::Arrival(hit) => self.take_hit(hit),
                Event::Widen { search, node, step, is_out_of_band } => {
                    self.widen(search, node, step.into(), is_out_of_band)
                }
                Event::Pong(link) if self.is_up[link as usize] => {
                    self.border.pong(self.queue.now(), link);
                    self.queue.after(Duration::from_secs(300), Event::Pong(link));
                }
                Event::Pong(_) => {}
                Event::Expiry => {
                    let resent = self.border.expire(self.queue.now());
                    self.leave_gateway(resent);
                    self.queue.after(Duration::from_secs(10), Event::Expiry);
                }
            }
        }
    }

    fn link(&mut self, link: u32) {
        self.is_up[link as usize] = true;
        for near in self.world.links[link as usize] {
            let far = self.world.far_end(link, near);
            let lists = if self.world.is_leaf(far) { &mut self.leaves } else { &mut self.peers };
            lists[near as usize].push((link, far));
        }
        if self.border.is_crossed_by(link) {
            self.border.open(link);
            self.queue.after(World::latency(link), Event::Pong(link));
        }
    }

    fn unlink(&mut self, link: u32) {
        self.is_up[link as usize] = false;
        for near in self.world.links[link as usize] {
            [&mut self.peers, &mut self.leaves]
                .into_iter()
                .for_each(|lists| lists[near as usize].retain(|&(own, _)| own != link));
        }
        let resent = self.border.close(self.queue.now(), link);
        self.leave_gateway(resent);
    }

    fn begin(&mut self, search: u32) {
        let super::world::Search { asker, is_out_of_band, .. } = self.world.searches[search as usize];
        self.outcomes[search as usize].lowest_reached = asker;
        let (now, searches) = (self.queue.now(), &self.world.searches);
        if let Some(over) = self
            .under_way
            .front()
            .copied()
            .filter(|&oldest| searches[oldest as usize].at + SEARCH_LASTS < now)
        {
            self.under_way.pop_front();
            // Its table has the right size already.
            self.routes.swap(over as usize, search as usize);
            self.routes[search as usize].clear();
        }
        self.under_way.push_back(search);
        self.routes[search as usize].insert(asker, (NO_LINK, u8::MAX));
        let query = |ttl| Packet {
            search,
            link: NO_LINK,
            to: asker,
            hops: 0,
            body: Body::Query { ttl, is_out_of_band },
        };
        match self.world.mode {
            Mode::Flat => self.send_to_peers(query(FLOOD_TTL), 0..usize::MAX),
            Mode::Ultrapeer if self.world.is_leaf(asker) => {
                self.send_to_peers(query(DYNAMIC_TTL + 1), 0..usize::MAX)
            }
            Mode::Ultrapeer => {
                self.send_to_leaves(query(1));
                self.widen(search, asker, 0, is_out_of_band);
            }
        }
    }

    fn take_query(&mut self, query: Packet, ttl: u8, is_out_of_band: bool) {
        let Packet { search, link, to: node, hops, .. } = query;
        let (asked, mut is_new) = (self.world.searches[search as usize], false);
        let (_, highest_ttl) = self.routes[search as usize].entry(node).or_insert_with(|| {
            is_new = true;
            (link, 0)
        });
        // Only dynamic querying sends a MUID again on purpose.
        if !is_new && (self.world.mode == Mode::Flat || ttl <= *highest_ttl) {
            return;
        }
        *highest_ttl = ttl;
        let onward = |ttl| Packet { hops: hops + 1, body: Body::Query { ttl, is_out_of_band }, ..query };
        if is_new && self.world.has(node, asked.file) {
            match is_out_of_band && hops > 0 && !self.world.is_firewalled[node as usize] {
                true => self.note_result(search, node, false),
                false => self.send(Packet {
                    to: self.world.far_end(link, node),
                    hops: 0,
                    body: Body::Hit { source: node, is_served: false },
                    ..query
                }),
            }
        }
        if is_new {
            self.send_to_leaves(onward(1));
        }
        if hops == 0 && self.world.is_leaf(asked.asker) {
            self.widen(search, node, 0, is_out_of_band);
        } else if ttl > 1 && !self.world.is_leaf(node) {
            self.send_to_peers(onward(ttl - 1), 0..usize::MAX);
        }
    }

    /// A probe first, then one link at a time until there are results enough, the probed ones last.
    fn widen(&mut self, search: u32, node: Node, step: usize, is_out_of_band: bool) {
        let (is_own, links) =
            (self.world.searches[search as usize].asker == node, self.peers[node as usize].len());
        let enough = if is_own { ENOUGH_FOR_AN_ULTRAPEER } else { ENOUGH_FOR_A_LEAF };
        if step > links
            || self.outcomes[search as usize].sources.len() >= enough
            || self.routes[search as usize].is_empty()
        {
            return;
        }
        let next = (PROBED_LINKS + step + links.max(1) - 1) % links.max(1);
        let (ttl, chosen) = if step == 0 { (1, 0..PROBED_LINKS) } else { (DYNAMIC_TTL, next..next + 1) };
        self.send_to_peers(
            Packet {
                search,
                link: NO_LINK,
                to: node,
                hops: (!is_own).into(),
                body: Body::Query { ttl, is_out_of_band },
            },
            chosen,
        );
        self.queue.after(
            WAIT_PER_HOP * ttl.into(),
            Event::Widen { search, node, step: step as u8 + 1, is_out_of_band },
        );
    }

    fn take_hit(&mut self, hit: Packet) {
        match (self.routes[hit.search as usize].get(&hit.to), hit.body) {
            (Some((NO_LINK, _)), Body::Hit { source, is_served }) => {
                self.note_result(hit.search, source, is_served)
            }
            (Some(&(link, _)), _) => self.send(Packet {
                link,
                to: self.world.far_end(link, hit.to),
                hops: hit.hops.saturating_add(1),
                ..hit
            }),
            (None, _) => {}
        }
    }

    fn note_result(&mut self, search: u32, source: Node, is_served: bool) {
        let (outcome, is_there) = (&mut self.outcomes[search as usize], self.is_online[source as usize]);
        outcome.served += u32::from(is_served);
        outcome.departed += u32::from(is_served && !is_there);
        if let (Err(place), true) = (outcome.sources.binary_search(&source), is_there) {
            outcome.sources.insert(place, source);
        }
    }

    /// `query` names the servent that sends it, and the link that it must not go back on.
    fn send_to_peers(&mut self, query: Packet, chosen: std::ops::Range<usize>) {
        for index in chosen.start..chosen.end.min(self.peers[query.to as usize].len()) {
            let (link, to) = self.peers[query.to as usize][index];
            if link != query.link {
                self.send(Packet { link, to, ..query });
            }
        }
    }

    /// An ultrapeer knows from route tables which leaves can answer.
    fn send_to_leaves(&mut self, query: Packet) {
        for index in 0..self.leaves[query.to as usize].len() {
            let (link, to) = self.leaves[query.to as usize][index];
            if link != query.link && self.world.has(to, self.world.searches[query.search as usize].file) {
                self.send(Packet { link, to, ..query });
            }
        }
    }

    fn send(&mut self, packet: Packet) {
        let (outcome, is_query) =
            (&mut self.outcomes[packet.search as usize], matches!(packet.body, Body::Query { .. }));
        outcome.lowest_reached = outcome.lowest_reached.min(packet.to);
        if !self.border.is_crossed_by(packet.link) {
            return self.queue.after(World::latency(packet.link), Event::Arrival(packet));
        }
        outcome.offered += u32::from(is_query && !self.border.is_inside(packet.to));
        let passed = self.border.pass(self.queue.now(), packet);
        self.leave_gateway(passed);
    }

    fn leave_gateway(&mut self, packets: Vec<Packet>) {
        for packet in packets {
            let goes_out = matches!(packet.body, Body::Query { .. }) && !self.border.is_inside(packet.to);
            self.outcomes[packet.search as usize].let_out += u32::from(goes_out);
            self.queue.after(World::latency(packet.link), Event::Arrival(packet));
        }
    }
}

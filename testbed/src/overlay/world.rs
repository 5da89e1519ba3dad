//! A made-up Gnutella network and all that its users do, fixed beforehand so that every run of it sees the same.

use std::time::Duration;

use rand::distr::weighted::WeightedIndex;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Mode;
use crate::queue::Queue;
use crate::workload::{exponential, recurrence};

const FILES: usize = 20_000;
/// As many again are searched for that no one has.
const WANTED_FILES: usize = 2 * FILES;
const POPULARITY_EXPONENT: f64 = -0.8;
/// Most users share nothing.
const SHARERS: f64 = 0.3;
const FILES_EACH: usize = 200;
const FIREWALLED: f64 = 0.3;
const SECONDS_BETWEEN_SEARCHES: f64 = 240.0;
const RESPELLED: f64 = 0.3;
/// In ultrapeer mode.
const OUT_OF_BAND: f64 = 0.5;
/// Mean seconds. The first has a median of an hour.
const SESSION: f64 = 5200.0;
const ULTRAPEER_SESSION: f64 = 3.0 * SESSION;
const ABSENCE: f64 = 1200.0;
const ONE_ULTRAPEER_IN: u32 = 5;

pub(super) type Node = u32;

pub(super) struct World {
    pub(super) mode: Mode,
    pub(super) servents: usize,
    pub(super) is_firewalled: Vec<bool>,
    pub(super) is_sharer: Vec<bool>,
    /// For each file, one bit for each servent.
    holders: Vec<Vec<u64>>,
    pub(super) links: Vec<[Node; 2]>,
    pub(super) searches: Vec<Search>,
    pub(super) script: Vec<(Duration, Step)>,
}

#[derive(Clone, Copy)]
pub(super) struct Search {
    pub(super) at: Duration,
    pub(super) asker: Node,
    pub(super) file: u32,
    pub(super) spelling: u8,
    pub(super) is_out_of_band: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Link(u32),
    Unlink(u32),
    Presence(Node, bool),
    Search(u32),
}

enum Event {
    Arrive(Node),
    Leave(Node),
    Dial(Node),
    NewSearch,
    Repeat(Search),
}

impl World {
    pub(super) fn new(mode: Mode, servents: usize, length: Duration, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let weights = (1..=FILES).map(|rank| (rank as f64).powf(POPULARITY_EXPONENT));
        let popularity = WeightedIndex::new(weights).expect("the weights are positive");
        let mut holders = vec![vec![0; servents.div_ceil(64)]; FILES];
        let is_sharer: Vec<_> = (0..servents).map(|_| random.random_bool(SHARERS)).collect();
        for node in (0..servents).filter(|&node| is_sharer[node]) {
            for _ in 0..FILES_EACH {
                holders[random.sample(&popularity)][node / 64] |= 1 << (node % 64);
            }
        }
        let is_firewalled = (0..servents).map(|_| random.random_bool(FIREWALLED)).collect();
        let world = Self {
            mode,
            servents,
            is_firewalled,
            is_sharer,
            holders,
            links: Vec::new(),
            searches: Vec::new(),
            script: Vec::new(),
        };
        let (is_online, links_of) = (vec![false; servents], vec![Vec::new(); servents]);
        Author { world, random, popularity, queue: Queue::new(), is_online, links_of }.write(length)
    }

    pub(super) fn has(&self, node: Node, file: u32) -> bool {
        self.holders.get(file as usize).is_some_and(|bits| bits[node as usize / 64] >> (node % 64) & 1 == 1)
    }

    pub(super) fn is_leaf(&self, node: Node) -> bool {
        self.mode == Mode::Ultrapeer && !node.is_multiple_of(ONE_ULTRAPEER_IN)
    }

    pub(super) fn far_end(&self, link: u32, near: Node) -> Node {
        let [a, b] = self.links[link as usize];
        if a == near { b } else { a }
    }

    /// From 10 to 210 ms, and the same in every run.
    pub(super) fn latency(link: u32) -> Duration {
        Duration::from_micros(10_000 + u64::from(link.wrapping_mul(0x9E37_79B9) >> 8) % 200_000)
    }
}

/// Writes the script.
struct Author {
    world: World,
    random: ChaCha8Rng,
    popularity: WeightedIndex<f64>,
    queue: Queue<Event>,
    is_online: Vec<bool>,
    links_of: Vec<Vec<u32>>,
}

impl Author {
    fn write(mut self, length: Duration) -> World {
        for node in 0..self.world.servents as Node {
            let is_away = self.random.random_bool(ABSENCE / (ABSENCE + self.session(node)));
            self.schedule(if is_away { ABSENCE } else { 0.0 }, Event::Arrive(node));
        }
        self.queue.after(Duration::from_secs(30), Event::NewSearch);
        while let Some(event) = self.queue.next_before(length) {
            match event {
                Event::Arrive(node) => self.arrive(node),
                Event::Leave(node) => self.leave(node),
                Event::Dial(node) => self.dial(node),
                Event::NewSearch => self.new_search(),
                Event::Repeat(search) => self.search(search),
            }
        }
        self.world
    }

    fn arrive(&mut self, node: Node) {
        self.is_online[node as usize] = true;
        self.note(Step::Presence(node, true));
        self.schedule(1.0, Event::Dial(node));
        self.schedule(self.session(node), Event::Leave(node));
    }

    fn leave(&mut self, node: Node) {
        self.is_online[node as usize] = false;
        self.note(Step::Presence(node, false));
        for link in std::mem::take(&mut self.links_of[node as usize]) {
            let other = self.world.far_end(link, node);
            self.links_of[other as usize].retain(|&own| own != link);
            self.note(Step::Unlink(link));
            self.schedule(5.0, Event::Dial(other));
        }
        self.schedule(ABSENCE, Event::Arrive(node));
    }

    /// With the links that others dial, a flat servent has about four, and an ultrapeer eight beside its leaves'.
    fn dial(&mut self, node: Node) {
        let wanted = if self.world.mode == Mode::Ultrapeer && !self.world.is_leaf(node) { 6 } else { 3 };
        for _ in 0..200 {
            let peers: Vec<_> =
                self.links_of[node as usize].iter().map(|&link| self.world.far_end(link, node)).collect();
            if !self.is_online[node as usize]
                || peers.iter().filter(|&&peer| !self.world.is_leaf(peer)).count() >= wanted
            {
                return;
            }
            let other = self.random.random_range(0..self.world.servents) as Node;
            if other != node
                && self.is_online[other as usize]
                && !self.world.is_leaf(other)
                && !peers.contains(&other)
            {
                let link = self.world.links.len() as u32;
                self.world.links.push([node, other]);
                [node, other].into_iter().for_each(|end| self.links_of[end as usize].push(link));
                self.note(Step::Link(link));
            }
        }
    }

    fn new_search(&mut self) {
        self.schedule(SECONDS_BETWEEN_SEARCHES / self.world.servents as f64, Event::NewSearch);
        let random = &mut self.random;
        let search = Search {
            at: Duration::ZERO,
            asker: random.random_range(0..self.world.servents) as Node,
            file: (random.sample(&self.popularity) + FILES * random.random_range(0..WANTED_FILES / FILES))
                as u32,
            spelling: if random.random_bool(RESPELLED) {
                [1, 2, 3].choose(random).copied().unwrap_or(0)
            } else {
                0
            },
            is_out_of_band: self.world.mode == Mode::Ultrapeer && random.random_bool(OUT_OF_BAND),
        };
        self.search(search);
    }

    fn search(&mut self, search: Search) {
        if self.is_online[search.asker as usize] {
            self.note(Step::Search(self.world.searches.len() as u32));
            self.world.searches.push(Search { at: self.queue.now(), ..search });
            recurrence(&mut self.random)
                .into_iter()
                .for_each(|wait| self.queue.after(wait, Event::Repeat(search)));
        }
    }

    fn session(&self, node: Node) -> f64 {
        if self.world.mode == Mode::Ultrapeer && !self.world.is_leaf(node) {
            ULTRAPEER_SESSION
        } else {
            SESSION
        }
    }

    fn schedule(&mut self, mean_wait: f64, event: Event) {
        self.queue.after(exponential(&mut self.random, mean_wait), event);
    }

    fn note(&mut self, step: Step) {
        self.world.script.push((self.queue.now(), step));
    }
}

//! A servent's links, and which of them each message goes out on.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hitgate_wire::{Hit, Message, Muid, Query, Ttl};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::dynamic::DynamicQueries;
use super::identity::Finding;
use super::neighbor::Neighbor;
use super::routes::{LinkId, Route, Routes};
use super::search::Gathered;
use super::{QueryStatus, Role, RouteTable, Settings};

pub(super) const MAX_LINKS: usize = 32;
pub(super) const MAX_TTL: u8 = 16;

pub(super) struct Overlay {
    role: Role,
    query_interval: Duration,
    neighbors: BTreeMap<LinkId, Neighbor>,
    joined: u64,
    pub(super) routes: Routes,
    searches: HashMap<Muid, Weak<Gathered>>,
    pub(super) dynamic: DynamicQueries,
    /// A leaf's, as its ultrapeers have it.
    route_table: RouteTable,
    pub(super) strikes: u64,
    pub(super) banned: HashSet<IpAddr>,
    random: ChaCha8Rng,
}

impl Overlay {
    pub(super) fn new(settings: &Settings, random: ChaCha8Rng) -> Self {
        Self {
            role: settings.role,
            query_interval: settings.query_interval,
            neighbors: BTreeMap::new(),
            joined: 0,
            routes: Routes::default(),
            searches: HashMap::new(),
            dynamic: DynamicQueries::default(),
            route_table: RouteTable::default(),
            strikes: 0,
            banned: HashSet::new(),
            random,
        }
    }

    pub(super) fn links(&self) -> usize {
        self.neighbors.len()
    }

    pub(super) fn join(&mut self, neighbor: Neighbor) -> Option<LinkId> {
        if self.links() >= MAX_LINKS {
            return None;
        }
        if self.role == Role::Leaf {
            for message in self.route_table.to_messages(Muid(self.random.random())) {
                neighbor.send(message);
            }
        }
        self.joined += 1;
        self.neighbors.insert(LinkId(self.joined), neighbor);
        Some(LinkId(self.joined))
    }

    pub(super) fn leave(&mut self, link: LinkId) {
        self.neighbors.remove(&link);
        self.dynamic.stop_all_of(link);
    }

    pub(super) fn publish(&mut self, table: RouteTable) {
        if table != self.route_table {
            for message in table.to_messages(Muid(self.random.random())) {
                self.flood(Route::Here, message);
            }
            self.route_table = table;
        }
    }

    /// Starts a flood of its own.
    pub(super) fn broadcast(&mut self, ttl: u8, make: impl FnOnce(Muid) -> Message) -> Muid {
        let muid = Muid(self.random.random());
        self.routes.learn(muid, Route::Here);
        self.flood(Route::Here, Message { ttl: Ttl(ttl), ..make(muid) });
        muid
    }

    pub(super) fn gather(&mut self, muid: Muid, into: &Arc<Gathered>) {
        self.close_dropped_searches();
        self.searches.insert(muid, Arc::downgrade(into));
    }

    pub(super) fn search(&self, muid: Muid) -> Option<Arc<Gathered>> {
        self.searches.get(&muid)?.upgrade()
    }

    pub(super) fn close_dropped_searches(&mut self) {
        let dropped: Vec<_> = self.searches.extract_if(|_, search| search.strong_count() == 0).collect();
        for (muid, _) in dropped {
            self.guide(muid, QueryStatus::Stop);
        }
    }

    /// A leaf tells all its ultrapeers.
    pub(super) fn guide(&self, muid: Muid, status: QueryStatus) {
        if self.role == Role::Leaf {
            self.flood(Route::Here, status.to_message(muid));
        }
    }

    /// Passes a flood on, and tells whether it was new.
    pub(super) fn relay(&mut self, from: LinkId, message: &Message) -> bool {
        let is_new = self.routes.learn(message.muid, Route::Link(from));
        if is_new {
            self.pass_on(from, message);
        }
        is_new
    }

    /// Passes a query on, and tells whether the servent is to answer it.
    pub(super) fn relay_query(&mut self, from: LinkId, message: &Message, query: &Query<'_>) -> bool {
        if self.role != Role::Ultrapeer {
            return self.relay(from, message);
        }
        let Some(sender) = self.neighbors.get_mut(&from) else { return false };
        if !self.routes.learn(message.muid, Route::Link(from))
            || !sender.passes_ultrapeer_filters(message, query)
        {
            return false;
        }
        if sender.role == Role::Leaf {
            self.query_dynamically(from, message);
        } else {
            self.pass_on(from, message);
        }
        true
    }

    /// Takes each step of a dynamic query that is due.
    pub(super) fn widen_queries(&mut self) {
        for step in self.dynamic.take_due(Instant::now(), self.query_interval) {
            self.send(step.to, step.query);
        }
    }

    /// Counts a strike if a hit with hops 0 is not the neighbour's own, and bans a neighbour with too many.
    pub(super) fn check_identity(&mut self, from: LinkId, hit: &Hit<'_>) {
        let Some(Neighbor { identity, .. }) = self.neighbors.get_mut(&from) else { return };
        let finding = identity.check(hit);
        if finding != Finding::Genuine {
            self.strikes += 1;
        }
        if finding == Finding::Ban {
            self.banned.insert(identity.address);
            self.leave(from);
        }
    }

    pub(super) fn send(&self, link: LinkId, message: Message) {
        if let Some(neighbor) = self.neighbors.get(&link) {
            neighbor.send(message);
        }
    }

    fn query_dynamically(&mut self, leaf: LinkId, query: &Message) {
        self.pass_to_leaves(leaf, query);
        if let Some(onward) = one_hop_on(query) {
            let peers = self.neighbors.iter().filter(|(_, neighbor)| neighbor.role != Role::Leaf);
            self.dynamic.start(Instant::now(), leaf, onward, peers.map(|(&link, _)| link).collect());
            self.widen_queries();
        }
    }

    fn pass_on(&self, from: LinkId, message: &Message) {
        if self.role == Role::Leaf {
            return;
        }
        match one_hop_on(message) {
            Some(onward) => self.flood(Route::Link(from), onward),
            None if self.role == Role::Ultrapeer => self.pass_to_leaves(from, message),
            None => {}
        }
    }

    /// The hop to a leaf needs no TTL.
    fn pass_to_leaves(&self, from: LinkId, message: &Message) {
        let last_hop =
            Arc::new(Message { ttl: Ttl(1), hops: message.hops.saturating_add(1), ..message.clone() });
        for (&link, neighbor) in &self.neighbors {
            if link != from && neighbor.role == Role::Leaf {
                neighbor.send(last_hop.clone());
            }
        }
    }

    fn flood(&self, from: Route, message: Message) {
        let message = Arc::new(message);
        for (&link, neighbor) in &self.neighbors {
            if Route::Link(link) != from {
                neighbor.send(message.clone());
            }
        }
    }
}

pub(super) fn one_hop_on(message: &Message) -> Option<Message> {
    let hops = message.hops.saturating_add(1);
    let ttl = message.ttl.0.saturating_sub(1).min(MAX_TTL.saturating_sub(hops));
    (ttl > 0).then(|| Message { ttl: Ttl(ttl), hops, ..message.clone() })
}

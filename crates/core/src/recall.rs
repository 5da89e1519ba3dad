//! Holds the cache's answers against the hits that the same queries really got.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use foldhash::fast::FixedState;
use hitgate_wire::{Frame, Hit, Muid};
use serde::Serialize;

use crate::cache::{Neighbor, Outcome};
use crate::time::Time;

/// No servent routes a hit later than this after its query.
const HIT_TIMEOUT: Duration = Duration::from_secs(10 * 60);
/// The memory of a tracker, unless it is given another limit.
pub const MAX_BYTES: usize = 128 << 20;
/// A query's place in two tables that may be half empty.
const BYTES_EACH: usize = 72;

/// Results, over all queries that the cache kept back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Recall {
    /// Those that the queries really got.
    pub captured: u64,
    /// Those among them that the cache gave too.
    pub served: u64,
}

/// Queries go by a keyed digest of their neighbour and MUID.
pub struct RecallTracker {
    /// The queries that were kept back. Their results are boxed, as few queries ever have one.
    open: HashMap<u64, Option<Box<ResultStates>>, FixedState>,
    /// When each query was kept back, oldest first. It includes those that have been closed since.
    asked: VecDeque<(Time, u64)>,
    states_bytes: usize,
    max_bytes: usize,
    hasher: RandomState,
    pub recall: Recall,
    /// Queries that were forgotten early, to stay within the budget. Their later results are not counted.
    pub untracked: u64,
}

#[derive(Default)]
struct ResultStates(HashMap<u64, ResultState>);

#[derive(Clone, Copy)]
enum ResultState {
    Served,
    /// It came this often, and the cache has not given it so far.
    Missed(u32),
}

impl ResultStates {
    fn bytes(&self) -> usize {
        128 + 20 * self.0.capacity()
    }
}

impl Default for RecallTracker {
    fn default() -> Self {
        Self::with_max_bytes(MAX_BYTES)
    }
}

impl RecallTracker {
    pub fn with_max_bytes(max_bytes: usize) -> Self {
        Self {
            open: HashMap::default(),
            asked: VecDeque::new(),
            states_bytes: 0,
            max_bytes,
            hasher: RandomState::new(),
            recall: Recall::default(),
            untracked: 0,
        }
    }

    pub fn note_outcome(&mut self, now: Time, neighbor: Neighbor, muid: Muid, outcome: Outcome) {
        let key = self.key(neighbor, muid);
        match outcome {
            Outcome::Hit | Outcome::Coalesced => {
                if let Entry::Vacant(slot) = self.open.entry(key) {
                    slot.insert(None);
                    self.asked.push_back((now, key));
                    self.forget_while(|asked_at| now.since(asked_at) >= HIT_TIMEOUT);
                }
            }
            // A duplicate's hits belong to the first copy, whatever became of that.
            Outcome::Duplicate => {}
            Outcome::Miss | Outcome::Unusable | Outcome::Bypass => self.forget(key),
        }
    }

    /// The MUID went out after all, so its further hits are real ones.
    pub fn close(&mut self, neighbor: Neighbor, muid: Muid) {
        self.forget(self.key(neighbor, muid));
    }

    pub fn note_served(&mut self, neighbor: Neighbor, hit: &Frame<'_>) {
        self.note(neighbor, hit, |state, recall| {
            if let ResultState::Missed(times) = std::mem::replace(state, ResultState::Served) {
                recall.served += u64::from(times);
            }
        });
    }

    /// Tells whether the hit answers a query that was kept back.
    pub fn note_captured(&mut self, neighbor: Neighbor, hit: &Frame<'_>) -> bool {
        self.note(neighbor, hit, |state, recall| {
            recall.captured += 1;
            match state {
                ResultState::Served => recall.served += 1,
                ResultState::Missed(times) => *times = times.saturating_add(1),
            }
        })
    }

    fn note(
        &mut self,
        neighbor: Neighbor,
        frame: &Frame<'_>,
        count: impl Fn(&mut ResultState, &mut Recall),
    ) -> bool {
        let key = self.key(neighbor, frame.muid);
        let Some(states) = self.open.get_mut(&key) else { return false };
        self.states_bytes -= states.as_ref().map_or(0, |states| states.bytes());
        let states = states.get_or_insert_default();
        if let Some(hit) = Hit::parse(frame.payload) {
            for result in &hit.results {
                // An index changes when a servent rescans its files, and the result is still the same to a user.
                let identity = self.hasher.hash_one((hit.servent, hit.source.ip(), result.name, result.size));
                count(states.0.entry(identity).or_insert(ResultState::Missed(0)), &mut self.recall);
            }
        }
        self.states_bytes += states.bytes();
        self.forget_while(|_| false);
        true
    }

    fn key(&self, Neighbor(address): Neighbor, muid: Muid) -> u64 {
        let host = match address.ip() {
            IpAddr::V4(host) => host.to_ipv6_mapped(),
            IpAddr::V6(host) => host,
        };
        self.hasher.hash_one((u128::from_le_bytes(muid.0), host.to_bits(), address.port()))
    }

    fn forget(&mut self, key: u64) {
        self.states_bytes -= self.open.remove(&key).flatten().map_or(0, |states| states.bytes());
    }

    /// Forgets the oldest query while it `is_over`, or while the tracker is over its budget.
    fn forget_while(&mut self, is_over: impl Fn(Time) -> bool) {
        while let Some(&(asked_at, key)) = self.asked.front()
            && (is_over(asked_at) || self.asked.len() * BYTES_EACH + self.states_bytes > self.max_bytes)
        {
            if !is_over(asked_at) {
                self.untracked += 1;
            }
            self.asked.pop_front();
            self.forget(key);
        }
    }
}

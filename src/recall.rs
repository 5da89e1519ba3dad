//! Holds the cache's answers against the hits that the same queries really got.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use lru::LruCache;
use serde::Serialize;

use crate::cache::{Neighbor, Outcome};
use crate::time::Time;
use crate::wire::{Frame, Hit, Muid};

/// No servent routes a hit later than this after its query.
const OPEN_FOR: Duration = Duration::from_secs(10 * 60);
const MAX_BYTES: usize = 128 << 20;

/// Results, over all queries that the cache kept back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Recall {
    /// Those that the queries really got.
    pub(crate) captured: u64,
    /// Those among them that the cache gave too.
    pub(crate) served: u64,
}

pub(crate) struct KeptBack {
    /// Oldest first, by a keyed digest of neighbour and MUID.
    queries: LruCache<u64, Results>,
    bytes: usize,
    hasher: RandomState,
    pub(crate) recall: Recall,
}

struct Results {
    asked_at: Time,
    fates: HashMap<u64, Fate>,
}

#[derive(Clone, Copy)]
enum Fate {
    Served,
    /// It came this often, and the cache has not given it so far.
    Missed(u32),
}

impl Results {
    fn bytes(&self) -> usize {
        192 + 20 * self.fates.capacity()
    }
}

impl KeptBack {
    pub(crate) fn new() -> Self {
        let queries = LruCache::unbounded();
        Self { queries, bytes: 0, hasher: RandomState::new(), recall: Recall::default() }
    }

    pub(crate) fn note_outcome(&mut self, now: Time, neighbor: Neighbor, muid: Muid, outcome: Outcome) {
        let key = self.key(neighbor, muid);
        match outcome {
            Outcome::Hit | Outcome::Coalesced if !self.queries.contains(&key) => {
                let results = Results { asked_at: now, fates: HashMap::new() };
                self.bytes += results.bytes();
                self.queries.put(key, results);
                self.forget_while(|oldest| now.since(oldest.asked_at) >= OPEN_FOR);
            }
            // Its hits belong to the first copy, whatever became of that.
            Outcome::Hit | Outcome::Coalesced | Outcome::Duplicate => {}
            Outcome::Miss | Outcome::Unusable | Outcome::Bypass => self.forget(key),
        }
    }

    /// The MUID went out after all, so its further hits are real ones.
    pub(crate) fn close(&mut self, neighbor: Neighbor, muid: Muid) {
        self.forget(self.key(neighbor, muid));
    }

    pub(crate) fn note_served(&mut self, neighbor: Neighbor, hit: &Frame<'_>) {
        self.note(neighbor, hit, |fate, recall| {
            if let Fate::Missed(times) = std::mem::replace(fate, Fate::Served) {
                recall.served += u64::from(times);
            }
        });
    }

    /// Tells whether the hit answers a query that was kept back.
    pub(crate) fn note_captured(&mut self, neighbor: Neighbor, hit: &Frame<'_>) -> bool {
        self.note(neighbor, hit, |fate, recall| {
            recall.captured += 1;
            match fate {
                Fate::Served => recall.served += 1,
                Fate::Missed(times) => *times = times.saturating_add(1),
            }
        })
    }

    fn note(
        &mut self,
        neighbor: Neighbor,
        frame: &Frame<'_>,
        count: impl Fn(&mut Fate, &mut Recall),
    ) -> bool {
        let Some(results) = self.queries.peek_mut(&self.key(neighbor, frame.muid)) else { return false };
        self.bytes -= results.bytes();
        if let Some(hit) = Hit::parse(frame.payload) {
            for result in &hit.results {
                // An index changes when a servent rescans its files, and the result is still the same to a user.
                let identity = self.hasher.hash_one((hit.servent, hit.source.ip(), result.name, result.size));
                count(results.fates.entry(identity).or_insert(Fate::Missed(0)), &mut self.recall);
            }
        }
        self.bytes += results.bytes();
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
        self.bytes -= self.queries.pop(&key).map_or(0, |results| results.bytes());
    }

    /// Also while it holds too much.
    fn forget_while(&mut self, is_over: impl Fn(&Results) -> bool) {
        while self.queries.peek_lru().is_some_and(|(_, oldest)| self.bytes > MAX_BYTES || is_over(oldest)) {
            self.bytes -= self.queries.pop_lru().map_or(0, |(_, results)| results.bytes());
        }
    }
}

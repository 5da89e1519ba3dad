//! Holds the cache's answers against the hits that the same queries really got.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use lru::LruCache;
use serde::Serialize;

use crate::cache::Neighbor;
use crate::time::Time;
use crate::wire::{Frame, Hit, Muid};

/// No servent routes a hit later than this after its query.
const OPEN_FOR: Duration = Duration::from_secs(10 * 60);
const MAX_BYTES: usize = 128 << 20;

/// Results, over all queries that the cache kept back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Recall {
    /// Those that the queries got in the capture.
    pub(crate) captured: u64,
    /// Those among them that the cache gave too.
    pub(crate) served: u64,
}

pub(super) struct KeptBack {
    /// Oldest first.
    queries: LruCache<(Neighbor, Muid), Results, RandomState>,
    bytes: usize,
    hasher: RandomState,
    recall: Recall,
}

struct Results {
    asked_at: Time,
    served: Vec<u64>,
    captured: Vec<u64>,
}

impl Results {
    fn bytes(&self) -> usize {
        192 + size_of::<u64>() * (self.served.capacity() + self.captured.capacity())
    }
}

impl KeptBack {
    pub(super) fn new() -> Self {
        let queries = LruCache::unbounded_with_hasher(RandomState::new());
        Self { queries, bytes: 0, hasher: RandomState::new(), recall: Recall::default() }
    }

    pub(super) fn open(&mut self, now: Time, neighbor: Neighbor, muid: Muid) {
        while self.queries.peek_lru().is_some_and(|(_, oldest)| now.since(oldest.asked_at) >= OPEN_FOR) {
            self.settle_oldest();
        }
        if !self.queries.contains(&(neighbor, muid)) {
            let results = Results { asked_at: now, served: Vec::new(), captured: Vec::new() };
            self.bytes += results.bytes();
            self.queries.put((neighbor, muid), results);
            self.make_room();
        }
    }

    /// The MUID went out after all, so its further hits are real ones.
    pub(super) fn close(&mut self, neighbor: Neighbor, muid: Muid) {
        if let Some(results) = self.queries.pop(&(neighbor, muid)) {
            self.settle(results);
        }
    }

    pub(super) fn note_served(&mut self, neighbor: Neighbor, hit: &Frame<'_>) {
        self.note(neighbor, hit, |results| &mut results.served);
    }

    /// Tells whether the hit answers a query that was kept back.
    pub(super) fn note_captured(&mut self, neighbor: Neighbor, hit: &Frame<'_>) -> bool {
        self.note(neighbor, hit, |results| &mut results.captured)
    }

    pub(super) fn finish(&mut self) -> Recall {
        while !self.queries.is_empty() {
            self.settle_oldest();
        }
        self.recall
    }

    fn note(
        &mut self,
        neighbor: Neighbor,
        frame: &Frame<'_>,
        list: fn(&mut Results) -> &mut Vec<u64>,
    ) -> bool {
        let Some(results) = self.queries.peek_mut(&(neighbor, frame.muid)) else { return false };
        if let Some(hit) = Hit::parse(frame.payload) {
            self.bytes -= results.bytes();
            // An index changes when a servent rescans its files, and the result is still the same to a user.
            let identities =
                hit.results.iter().map(|result| (hit.servent, hit.source.ip(), result.name, result.size));
            list(results).extend(identities.map(|identity| self.hasher.hash_one(identity)));
            self.bytes += results.bytes();
        }
        self.make_room();
        true
    }

    fn make_room(&mut self) {
        while self.bytes > MAX_BYTES {
            self.settle_oldest();
        }
    }

    fn settle_oldest(&mut self) {
        if let Some((_, results)) = self.queries.pop_lru() {
            self.settle(results);
        }
    }

    fn settle(&mut self, mut results: Results) {
        self.bytes -= results.bytes();
        results.served.sort_unstable();
        let served = results.captured.iter().filter(|result| results.served.binary_search(result).is_ok());
        self.recall.served += served.count() as u64;
        self.recall.captured += results.captured.len() as u64;
    }
}

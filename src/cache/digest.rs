//! Keyed digests, which stand in for the peers' bytes in every table.
//!
//! They make an entry's size independent of its query, and keep search text out of memory.
//! Peers do not know the secret, so they can neither force a collision nor crowd a bucket.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};

use siphasher::sip128::{Hasher128, SipHasher13};

use super::Neighbor;
use crate::wire::{Muid, Query, Terms, Ttl};

pub(super) trait Digest: Copy + Eq {
    /// Uniformly random bits, fit for use as a hash.
    fn bits(self) -> u64;
}

/// Stands for (neighbour, TTL, query). At 128 bits no two keys will ever share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EntryKey([u64; 2]);

impl EntryKey {
    pub(super) const MIN: Self = Self([0; 2]);
    pub(super) const MAX: Self = Self([u64::MAX; 2]);
}

/// Stands for (neighbour, MUID).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MuidKey(u64);

/// Stands for a file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NameKey(u64);

impl Digest for EntryKey {
    fn bits(self) -> u64 {
        self.0[0]
    }
}

impl Digest for MuidKey {
    fn bits(self) -> u64 {
        self.0
    }
}

impl Digest for NameKey {
    fn bits(self) -> u64 {
        self.0
    }
}

/// A hasher that has taken in a secret, and perhaps a neighbour.
#[derive(Clone, Copy)]
pub(super) struct Digester(SipHasher13);

impl Digester {
    pub(super) fn with_random_secret() -> Self {
        let random = RandomState::new();
        Self(SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)))
    }

    pub(super) fn for_neighbor(mut self, neighbor: Neighbor) -> Self {
        (neighbor.0.ip(), neighbor.0.port()).hash(&mut self.0);
        self
    }

    pub(super) fn entry(mut self, ttl: Ttl, query: &Query<'_>) -> EntryKey {
        let terms = match query.terms {
            Terms::MinSpeed(_) => Terms::MinSpeed(0),
            flags => flags,
        };
        let [high, low] = terms.to_bytes();
        for part in [&[ttl.0, high, low][..], query.text, &[0], query.extensions.0] {
            self.0.write(part);
        }
        let digest = self.0.finish128();
        EntryKey([digest.h1, digest.h2])
    }

    pub(super) fn muid(self, muid: Muid) -> MuidKey {
        MuidKey(self.short(&muid.0))
    }

    pub(super) fn name(self, name: &[u8]) -> NameKey {
        NameKey(self.short(name))
    }

    fn short(mut self, bytes: &[u8]) -> u64 {
        self.0.write(bytes);
        self.0.finish()
    }
}

//! What a servent keeps for one of its links.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use hitgate_wire::{Message, Query, SpeedOrFlags};

use super::identity::Identity;
use super::{Fingerprint, RepeatFilter, Role};

pub(super) struct Neighbor {
    pub(super) role: Role,
    pub(super) identity: Identity,
    /// The link ends when this is dropped.
    outbox: SyncSender<Arc<Message>>,
    linked_at: Instant,
    repeats: RepeatFilter,
    text_hasher: RandomState,
}

impl Neighbor {
    pub(super) fn new(role: Role, address: IpAddr, outbox: SyncSender<Arc<Message>>) -> Self {
        Self {
            role,
            identity: Identity::new(address),
            outbox,
            linked_at: Instant::now(),
            repeats: RepeatFilter::default(),
            text_hasher: RandomState::new(),
        }
    }

    pub(super) fn send(&self, message: impl Into<Arc<Message>>) {
        // A neighbour that falls behind loses messages, so that it holds up no other.
        let _ = self.outbox.try_send(message.into());
    }

    /// An ultrapeer drops a speed of 0, and a repeat.
    pub(super) fn passes_ultrapeer_filters(&mut self, message: &Message, query: &Query<'_>) -> bool {
        if query.terms == SpeedOrFlags::MinSpeed(0) {
            return false;
        }
        // Queries for different hashes may all have an empty text.
        let text = self.text_hasher.hash_one((query.text, query.sha1().map(|hash| hash.0)));
        let fingerprint = Fingerprint { text, hops: message.hops, ttl: message.ttl.0 };
        self.repeats.admits(self.linked_at.elapsed(), self.role, fingerprint)
    }
}

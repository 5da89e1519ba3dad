//! IP fragments, until their packet is whole.

use std::net::IpAddr;
use std::num::NonZero;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};
use hitgate_core::time::Time;
use lru::LruCache;

/// Each is at most 64 KiB.
const MAX_PACKETS: NonZero<usize> = NonZero::new(256).unwrap();
/// A packet's id is soon used again, so older fragments must not join it.
const TIMEOUT: Duration = Duration::from_secs(30);
/// No link is so narrow that a packet needs more.
const MAX_FRAGMENTS: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FragmentKey {
    pub(super) from: IpAddr,
    pub(super) to: IpAddr,
    pub(super) protocol: IpNumber,
    pub(super) id: u32,
}

pub(super) struct Fragment<'a> {
    pub(super) key: FragmentKey,
    pub(super) offset: IpFragOffset,
    pub(super) has_more: bool,
    pub(super) payload: &'a [u8],
    /// Whether the snap length cut its end off.
    pub(super) is_cut: bool,
}

pub(super) struct Fragments {
    packets: LruCache<FragmentKey, PartialPacket, std::hash::RandomState>,
    /// The fragments that have been added, less those that became part of a whole packet.
    pub(super) unjoined: u64,
}

struct PartialPacket {
    began: Time,
    fragments: u64,
    buffer: IpDefragBuf,
}

impl Default for Fragments {
    fn default() -> Self {
        Self { packets: LruCache::with_hasher(MAX_PACKETS, Default::default()), unjoined: 0 }
    }
}

impl Fragments {
    /// The packet's payload, if `fragment` was the last one missing.
    pub(super) fn add(&mut self, now: Time, fragment: &Fragment<'_>) -> Option<Vec<u8>> {
        self.unjoined += 1;
        if fragment.is_cut {
            return None;
        }
        let earlier = self.packets.pop(&fragment.key);
        let mut packet = earlier
            .filter(|packet| now.since(packet.began) < TIMEOUT && packet.fragments < MAX_FRAGMENTS)
            .unwrap_or_else(|| PartialPacket {
                began: now,
                fragments: 0,
                buffer: IpDefragBuf::new(fragment.key.protocol, Vec::new(), Vec::new()),
            });
        packet.buffer.add(fragment.offset, fragment.has_more, fragment.payload).ok()?;
        packet.fragments += 1;
        if !packet.buffer.is_complete() {
            self.packets.put(fragment.key, packet);
            return None;
        }
        self.unjoined -= packet.fragments;
        Some(packet.buffer.take_bufs().0)
    }
}

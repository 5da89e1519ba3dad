//! A TCP segment or a UDP packet, as it is left once all that carried it is taken off.

use std::net::SocketAddr;

#[derive(Clone, Copy)]
pub(super) struct Segment<'a> {
    pub(super) path: Path,
    pub(super) seq: u32,
    pub(super) ack: Option<u32>,
    pub(super) syn: bool,
    pub(super) fin: bool,
    pub(super) rst: bool,
    pub(super) payload: &'a [u8],
    /// How much more payload the packet had than was captured.
    pub(super) cut_off: usize,
}

pub(super) struct UdpPacket<'a> {
    pub(super) path: Path,
    pub(super) payload: &'a [u8],
    /// How much more payload the packet had than was captured.
    pub(super) cut_off: usize,
}

/// Where a packet was going when it was captured.
#[derive(Clone, Copy)]
pub(super) struct Path {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    /// IPv4's TTL, or IPv6's hop limit.
    pub(super) hop_limit: u8,
}

impl Segment<'_> {
    pub(super) fn len(&self) -> usize {
        self.payload.len() + self.cut_off
    }
}

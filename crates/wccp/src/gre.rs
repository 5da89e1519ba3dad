//! A packet inside GRE, as WCCP wraps it.

use std::net::Ipv4Addr;

pub const PROTOCOL: u8 = 47;
/// An IP header, GRE's and the redirect header.
pub const OVERHEAD: u32 = 28;

const HEADER: [u8; 4] = [0, 0, 0x88, 0x3E];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redirected<'a> {
    /// Flags, service and buckets. A packet that is returned carries it back.
    pub redirect_header: [u8; 4],
    pub packet: &'a [u8],
}

impl<'a> Redirected<'a> {
    /// `None` unless it is WCCP's GRE around IPv4.
    pub fn parse(gre: &'a [u8]) -> Option<Self> {
        let (&redirect_header, packet) = gre.strip_prefix(&HEADER)?.split_first_chunk()?;
        (packet.len() >= 20 && packet[0] >> 4 == 4).then_some(Self { redirect_header, packet })
    }

    pub fn to_vec(&self) -> Vec<u8> {
        [&HEADER, &self.redirect_header, self.packet].concat()
    }
}

/// The sender and the payload of what a raw socket gives.
pub fn unwrap_ip(packet: &[u8]) -> Option<(Ipv4Addr, &[u8])> {
    let header = etherparse::Ipv4HeaderSlice::from_slice(packet).ok()?;
    Some((header.source_addr(), &packet[header.slice().len()..]))
}

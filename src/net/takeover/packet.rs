//! Parses the packets that the rules log. Their bytes are any peer's.

use std::net::{IpAddr, SocketAddr};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TcpSlice, TransportSlice};

use crate::net::rules::{Flow, PORTS_IN_USE};
use crate::net::sockets::Marking;
use crate::sys::netlink;

// The numbers are those of linux/netfilter/nfnetlink_log.h.
pub(super) const NFULNL_MSG_PACKET: u16 = 0x0400;
pub(super) const NFULA_MARK: u16 = 2;
pub(super) const NFULA_PAYLOAD: u16 = 9;
const NFULA_PREFIX: u16 = 10;

pub(super) enum Logged<'a> {
    Segment(Segment<'a>),
    /// A handshake that met a socket of the daemon.
    PortsInUse(Flow),
    /// A UDP payload.
    Datagram(&'a [u8]),
}

pub(super) struct Segment<'a> {
    pub(super) flow: Flow,
    pub(super) marking: Marking,
    pub(super) tcp: TcpSlice<'a>,
    /// False if the log holds only the start of the packet.
    pub(super) is_whole: bool,
}

/// The TCP options that a socket in repair mode can be given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Options {
    pub(super) max_segment: Option<u16>,
    pub(super) window_scale: Option<u8>,
    pub(super) permits_sack: bool,
    pub(super) timestamps: Option<Timestamps>,
    /// Whether there is another that changes how later segments are read, as signatures and Multipath TCP do.
    pub(super) has_unsupported: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Timestamps {
    pub(super) own: u32,
    pub(super) echoed: u32,
}

/// The TCP and UDP packets in one read from the log.
pub(super) fn logged(read: &[u8]) -> impl Iterator<Item = Logged<'_>> {
    netlink::messages(read).filter(|message| message.kind == NFULNL_MSG_PACKET).filter_map(|message| {
        let mark = message.attributes.get(NFULA_MARK).and_then(|mark| mark.try_into().ok());
        let prefix = message.attributes.get(NFULA_PREFIX).unwrap_or_default();
        match parse(message.attributes.get(NFULA_PAYLOAD)?, mark.map_or(0, u32::from_be_bytes))? {
            Logged::Segment(segment) if prefix.starts_with(PORTS_IN_USE.as_bytes()) => {
                Some(Logged::PortsInUse(segment.flow))
            }
            packet => Some(packet),
        }
    })
}

fn parse(packet: &[u8], mark: u32) -> Option<Logged<'_>> {
    let sliced = LaxSlicedPacket::from_ip(packet).ok()?;
    let tcp = match sliced.transport? {
        TransportSlice::Tcp(tcp) => tcp,
        TransportSlice::Udp(udp) => return Some(Logged::Datagram(udp.payload())),
        _ => return None,
    };
    let (from, to, is_cut): (IpAddr, IpAddr, bool) = match sliced.net? {
        LaxNetSlice::Ipv4(ip) => {
            (ip.header().source().into(), ip.header().destination().into(), ip.payload().incomplete)
        }
        LaxNetSlice::Ipv6(ip) => {
            (ip.header().source().into(), ip.header().destination().into(), ip.payload().incomplete)
        }
        LaxNetSlice::Arp(_) => return None,
    };
    let flow = Flow {
        from: SocketAddr::new(from, tcp.source_port()),
        to: SocketAddr::new(to, tcp.destination_port()),
    };
    Some(Logged::Segment(Segment { flow, marking: Marking::of(packet, mark), tcp, is_whole: !is_cut }))
}

impl Options {
    /// Passes over unknown options, as TCP does. `None` if a length is wrong.
    pub(super) fn parse(mut bytes: &[u8]) -> Option<Self> {
        const MD5_SIGNATURE: u8 = 19;
        const AUTHENTICATION: u8 = 29;
        const MULTIPATH: u8 = 30;
        const ENCRYPTION: u8 = 69;
        let mut options = Self::default();
        loop {
            let (kind, len) = match *bytes {
                [] | [0, ..] => return Some(options),
                [1, ..] => {
                    bytes = &bytes[1..];
                    continue;
                }
                [kind, len, ..] => (kind, usize::from(len)),
                [_] => return None,
            };
            match (kind, bytes.get(2..len)?) {
                (2, &[high, low]) => options.max_segment = Some(u16::from_be_bytes([high, low])),
                (3, &[shift]) => options.window_scale = Some(shift.min(14)),
                (4, []) => options.permits_sack = true,
                (8, &[a, b, c, d, e, f, g, h]) => {
                    let [own, echoed] = [[a, b, c, d], [e, f, g, h]].map(u32::from_be_bytes);
                    options.timestamps = Some(Timestamps { own, echoed });
                }
                (MD5_SIGNATURE | AUTHENTICATION | MULTIPATH | ENCRYPTION, _) => {
                    options.has_unsupported = true
                }
                _ => {}
            }
            bytes = &bytes[len..];
        }
    }
}

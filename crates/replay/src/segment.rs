//! From a captured packet to the TCP segment inside it.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, IpNumber, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use hitgate_wccp::gre::Redirected;
use pcap_parser::Linktype;

use super::capture::Packet;

pub(super) struct Segment<'a> {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) seq: u32,
    pub(super) ack: Option<u32>,
    pub(super) syn: bool,
    pub(super) fin: bool,
    pub(super) rst: bool,
    pub(super) payload: &'a [u8],
    /// How much more payload the packet had than was captured.
    pub(super) cut_off: usize,
}

pub(super) enum NoSegment {
    UnknownLinktype,
    NotTcp,
    /// It was cut or damaged before the end of its TCP header.
    NoHeader,
}

impl<'a> Segment<'a> {
    /// Checksums are not checked: under offloading, a capture on the sender holds none.
    pub(super) fn of(packet: &Packet<'a>) -> Result<Self, NoSegment> {
        let mut sliced = slice(packet.linktype, packet.data)?;
        let in_gre =
            sliced.ip_payload().filter(|outer| outer.ip_number == IpNumber::GRE && !outer.fragmented);
        if let Some(redirected) = in_gre.and_then(|outer| Redirected::parse(outer.payload)) {
            sliced = slice(Linktype::RAW, redirected.packet)?;
        }
        let unreadable = if sliced.stop_err.is_some() { NoSegment::NoHeader } else { NoSegment::NotTcp };
        let (Some(network), Some(TransportSlice::Tcp(tcp))) = (&sliced.net, &sliced.transport) else {
            return Err(unreadable);
        };
        let (from, to, announced_len): (IpAddr, IpAddr, usize) = match network {
            LaxNetSlice::Ipv4(ip) => {
                let header = ip.header();
                let len = header.payload_len().unwrap_or(0).into();
                (header.source_addr().into(), header.destination_addr().into(), len)
            }
            LaxNetSlice::Ipv6(ip) => {
                let header = ip.header();
                let len = usize::from(header.payload_length()).saturating_sub(ip.extensions().slice().len());
                (header.source_addr().into(), header.destination_addr().into(), len)
            }
            LaxNetSlice::Arp(_) => return Err(NoSegment::NotTcp),
        };
        Ok(Self {
            from: (from, tcp.source_port()).into(),
            to: (to, tcp.destination_port()).into(),
            seq: tcp.sequence_number(),
            ack: tcp.ack().then(|| tcp.acknowledgment_number()),
            syn: tcp.syn(),
            fin: tcp.fin(),
            rst: tcp.rst(),
            payload: tcp.payload(),
            cut_off: if packet.is_cut { announced_len.saturating_sub(tcp.slice().len()) } else { 0 },
        })
    }

    pub(super) fn len(&self) -> usize {
        self.payload.len() + self.cut_off
    }
}

fn slice(linktype: Linktype, data: &[u8]) -> Result<LaxSlicedPacket<'_>, NoSegment> {
    let ip = |start: usize| LaxSlicedPacket::from_ip(data.get(start..)?).ok();
    let typed = |type_at: usize, start: usize| {
        let ether_type = u16::from_be_bytes(*data.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), data.get(start..)?))
    };
    let sliced = match linktype {
        Linktype::ETHERNET => typed(12, 14),
        Linktype::LINUX_SLL => typed(14, 16),
        Linktype::LINUX_SLL2 => typed(0, 20),
        Linktype::NULL | Linktype::LOOP => ip(4),
        // 12 and 14 are what raw IP is called in files from some BSDs.
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => ip(0),
        _ => return Err(NoSegment::UnknownLinktype),
    };
    sliced.ok_or(NoSegment::NoHeader)
}

//! How much of a capture could be read, and why the rest could not.

use std::collections::BTreeMap;

use hitgate_core::gateway::LinkKind;
use hitgate_core::metrics::Series;

use super::capture::Packet;
use super::decap::Transport;
use super::tunnels::{Skipped, Wrapping};

const MAX_WRAPPINGS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Unread {
    Tls,
    G2,
    Http,
    Refused,
    OtherProtocol,
    NoHandshake,
    Lost,
    SnapLength,
    AfterLoss,
    Malformed,
    NotInside,
    NotIntercepted,
    OverBudget,
    OtherTraffic,
}

impl Unread {
    pub(super) fn of_tunnel(kind: LinkKind) -> Option<Self> {
        match kind {
            LinkKind::Gnutella => None,
            LinkKind::Refused => Some(Self::Refused),
            LinkKind::Tls => Some(Self::Tls),
            LinkKind::G2 => Some(Self::G2),
            LinkKind::Http => Some(Self::Http),
            LinkKind::Other => Some(Self::OtherProtocol),
        }
    }

    pub fn explanation(self) -> &'static str {
        match self {
            Self::Tls => "encrypted with TLS",
            Self::G2 => "Gnutella2",
            Self::Http => "HTTP, whose heads alone are read",
            Self::Refused => "refused handshakes",
            Self::OtherProtocol => "another protocol or encoding",
            Self::NoHandshake => "handshake not captured, and no plain frames",
            Self::Lost => "packets that the capture missed",
            Self::SnapLength => "cut off by the snap length",
            Self::AfterLoss => "could not be followed after missing bytes",
            Self::Malformed => "after an oversized frame or broken deflate",
            Self::NotInside => "neither end is in `inside`",
            Self::NotIntercepted => "not intercepted with these settings",
            Self::OverBudget => "dropped to keep the replay's memory bounded",
            Self::OtherTraffic => "other ports, with no sign of Gnutella",
        }
    }
}

/// Bytes are TCP payload, each counted once however often it was sent.
#[derive(Default)]
pub struct Coverage {
    pub packets: u64,
    pub packets_not_tcp: u64,
    pub packets_without_header: u64,
    /// Packets that lost TCP bytes because their end was not captured.
    pub cut_packets: u64,
    /// The longest that one of those was kept at, and how many were kept at just that length.
    longest_cut: usize,
    cuts_at_longest: u64,
    longest_packet: usize,
    /// Packets in something that cannot be opened.
    pub wrapped_packets: BTreeMap<Wrapping, u64>,
    pub has_udp: bool,
    /// The payload of Gnutella's UDP.
    pub udp_bytes: u64,
    pub read_bytes: u64,
    pub unread_bytes: Series<Unread, u64>,
    /// Readable links that a daemon with these settings would not be handed.
    pub links_not_intercepted: u64,
    /// The same for connections that carry downloads.
    pub downloads_not_intercepted: u64,
    /// TCP connections that were captured on both sides of a NAT.
    pub connections_seen_twice: u64,
    /// Gnutella's connections of which the capture has only one direction.
    pub one_way_connections: u64,
    /// Gnutella's connections that were not read to their end, for lack of memory.
    pub connections_dropped: u64,
    /// Queries whose results were not waited for in full, for lack of memory.
    pub queries_untracked: u64,
    pub clock_steps_back: u64,
}

impl Coverage {
    /// All of Gnutella's payload, TCP and UDP.
    pub fn gnutella_bytes(&self) -> u64 {
        let unread = self.unread_bytes.iter().filter(|&(reason, _)| reason != Unread::OtherTraffic);
        self.read_bytes + self.udp_bytes + unread.map(|(_, bytes)| bytes).sum::<u64>()
    }

    /// A snap length cuts every long packet to one length. A runt is one short packet among longer ones.
    pub fn snap_length(&self) -> Option<usize> {
        /// The headers of IP and TCP, which anyone who sets a snap length keeps.
        const LEAST: usize = 40;
        let is_a_limit = self.cuts_at_longest > 1 || self.longest_cut == self.longest_packet;
        (self.longest_cut >= LEAST && is_a_limit).then_some(self.longest_cut)
    }

    pub(super) fn note_packet(&mut self, packet: &Packet<'_>, transport: &Result<Transport<'_>, Skipped>) {
        self.packets += 1;
        self.longest_packet = self.longest_packet.max(packet.data.len());
        match *transport {
            Ok(Transport::Tcp(segment)) if segment.cut_off > 0 => self.note_cut(packet.data.len()),
            Ok(Transport::Tcp(_)) => {}
            Ok(Transport::Udp(_)) | Err(Skipped::Control | Skipped::Fragment) => self.packets_not_tcp += 1,
            Err(Skipped::NoHeader) => {
                self.packets_without_header += 1;
                if packet.is_cut {
                    self.note_cut(packet.data.len());
                }
            }
            Err(Skipped::Wrapped(wrapping)) => {
                if let Wrapping::LinkType(_) = wrapping {
                    self.packets_without_header += 1;
                } else {
                    self.packets_not_tcp += 1;
                }
                self.note_wrapped(wrapping, 1);
            }
        }
    }

    pub(super) fn note_wrapped(&mut self, wrapping: Wrapping, packets: u64) {
        if packets > 0 {
            let has_room =
                self.wrapped_packets.len() < MAX_WRAPPINGS || self.wrapped_packets.contains_key(&wrapping);
            *self.wrapped_packets.entry(if has_room { wrapping } else { Wrapping::Further }).or_default() +=
                packets;
        }
    }

    fn note_cut(&mut self, len: usize) {
        self.cut_packets += 1;
        if len > self.longest_cut {
            (self.longest_cut, self.cuts_at_longest) = (len, 0);
        }
        if len == self.longest_cut {
            self.cuts_at_longest += 1;
        }
    }
}

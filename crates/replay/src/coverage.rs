//! How much of a capture could be read, and why the rest could not.

use hitgate_core::gateway::LinkKind;
use hitgate_core::metrics::Series;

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
    /// Packets that lost TCP bytes to the snap length, and the longest that one was kept at.
    pub cut_packets: u64,
    pub snap_length: usize,
    pub read_bytes: u64,
    pub unread_bytes: Series<Unread, u64>,
    /// Readable links that a daemon with these settings would not be handed.
    pub links_not_intercepted: u64,
    /// The same for connections that carry downloads.
    pub downloads_not_intercepted: u64,
}

//! The two ordered streams of one connection, fed to a link if they are Gnutella.

use std::mem::take;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use hitgate_core::cache::{Letter, LinkId};
use hitgate_core::gateway::{Intercepted, LinkKind};
use hitgate_core::link::Link;
use hitgate_core::side::{PerSide, Side};
use hitgate_core::steering::CACHE_PORT;
use hitgate_wire::Opening;

use super::context::Bench;
use super::coverage::Unread;
use super::hunter::Hunter;
use super::reassembly::Piece;
use super::segment::Segment;
use super::transfers::Transfers;

/// This much from one side during a handshake means that the other side's step was not captured.
const MAX_HELD_BACK: usize = 16 << 10;

pub(super) struct Conversation {
    id: LinkId,
    pub(super) ends: PerSide<SocketAddr>,
    dialler: Side,
    on_gnutella_port: bool,
    link: Option<Box<Link>>,
    transfers: Option<Box<Transfers>>,
    lanes: PerSide<Lane>,
    /// Counted once the handshake shows whether they are part of a readable link.
    undecided_bytes: u64,
}

/// What is being done with one side's bytes.
enum Lane {
    /// The first bytes of a connection, until they show what it is.
    Sniffing(Vec<u8>),
    Reading,
    Hunting(Hunter),
    Skipping(Unread),
}

impl Conversation {
    pub(super) fn new(id: LinkId, first: &Segment<'_>, settings: &Intercepted) -> Self {
        let is_connect = Opening::sniff(first.payload) == Some(Opening::Gnutella);
        let sender_dialled = match first.syn {
            true => first.ack.is_none(),
            false => is_connect || looks_like_dialler(first.from, first.to, settings),
        };
        let (caller, callee) = if sender_dialled { (first.from, first.to) } else { (first.to, first.from) };
        let inside = |end: SocketAddr| settings.is_inside(end.ip());
        let (dialler, ends) = match inside(callee) && !inside(caller) {
            true => (Side::Outside, PerSide { inside: callee, outside: caller }),
            false => (Side::Inside, PerSide { inside: caller, outside: callee }),
        };
        let on_gnutella_port = settings.ports.contains(&callee.port());
        let mut conversation = Self {
            id,
            ends,
            dialler,
            on_gnutella_port,
            link: None,
            transfers: None,
            lanes: PerSide::from_fn(|_| Lane::Sniffing(Vec::new())),
            undecided_bytes: 0,
        };
        if !settings.inside.is_empty() && !inside(ends.inside) {
            conversation.skip_both(if on_gnutella_port { Unread::NotInside } else { Unread::OtherTraffic });
        } else if !first.syn && !is_connect {
            conversation.start_hunting();
        }
        conversation
    }

    pub(super) fn id(&self) -> LinkId {
        self.id
    }

    pub(super) fn is_readable(&self) -> bool {
        self.kind() == Some(LinkKind::Gnutella)
    }

    /// Gives up on a handshake of which only one side is in the capture.
    pub(super) fn note_one_way(&mut self, from: Side) {
        let awaits_other_side = match (&self.lanes[from], &self.link) {
            (Lane::Sniffing(_), _) => from != self.dialler,
            (_, Some(link)) => link.kind().is_none() && link.held_back(from) > 0,
            _ => false,
        };
        if awaits_other_side {
            self.start_hunting();
        }
    }

    pub(super) fn take(&mut self, from: Side, piece: Piece<'_>, bench: &mut Bench) {
        self.follow_downloads(from, &piece, bench);
        match piece {
            Piece::Data(data) => self.take_data(from, data, bench),
            Piece::Lost(len) => self.take_gap(from, Unread::Lost, len, bench),
            Piece::CutOff(len) => self.take_gap(from, Unread::SnapLength, len, bench),
            Piece::End => {
                self.link.iter_mut().for_each(|link| link.receive_end(from));
                self.advance(bench);
            }
        }
    }

    pub(super) fn deliver(&mut self, letter: Letter, bench: &mut Bench) {
        if let Some(link) = &mut self.link {
            link.deliver(bench.now, letter, &mut bench.observer.at(bench.now, self.ends, &mut bench.ledger));
        }
        self.advance(bench);
    }

    pub(super) fn note_reset(&mut self, from: Side) {
        if let Some(link) = &mut self.link {
            link.note_vanished(from);
        }
    }

    pub(super) fn close(&mut self, bench: &mut Bench) {
        let is_intercepted = self.on_gnutella_port && self.dialler == Side::Inside;
        bench.coverage.links_not_intercepted += u64::from(self.is_readable() && !is_intercepted);
        let unfinished = if self.link.is_some() { Unread::Refused } else { Unread::NoHandshake };
        bench.coverage.unread_bytes[unfinished] += take(&mut self.undecided_bytes);
        if let Some(link) = self.link.take() {
            bench.observer.note(bench.now, self.ends, None);
            bench.mail.extend(link.close(bench.now));
        }
        self.skip_both(Unread::OtherTraffic);
    }

    fn follow_downloads(&mut self, from: Side, piece: &Piece<'_>, bench: &mut Bench) {
        let is_first =
            matches!(self.lanes[from], Lane::Sniffing(_) | Lane::Hunting(_)) && self.link.is_none();
        if let (Side::Inside, Side::Inside, Piece::Data(start)) = (from, self.dialler, piece)
            && is_first
            && Transfers::is_opened_by(start)
        {
            self.transfers = Some(Box::new(Transfers::new(self.ends.outside)));
            bench.gateway.figures.links[LinkKind::Http].inc();
            bench.coverage.downloads_not_intercepted +=
                u64::from(!self.on_gnutella_port && self.ends.outside.port() != CACHE_PORT);
            self.skip_both(Unread::Http);
        }
        self.transfers.take_if(|transfers| {
            let followed = match (from, piece) {
                (Side::Inside, Piece::Data(data)) => transfers.take_requests(data),
                (Side::Outside, Piece::Data(data)) => {
                    transfers.take_replies(bench.now, data, &mut bench.ledger)
                }
                (Side::Outside, &(Piece::Lost(len) | Piece::CutOff(len))) => {
                    transfers.skip_replies(len, &mut bench.ledger)
                }
                (Side::Inside, Piece::End) => Some(()),
                _ => None,
            };
            followed.is_none()
        });
    }

    fn kind(&self) -> Option<LinkKind> {
        self.link.as_ref()?.kind()
    }

    fn take_data(&mut self, from: Side, data: &[u8], bench: &mut Bench) {
        match &mut self.lanes[from] {
            Lane::Reading => self.read(from, data, bench),
            Lane::Skipping(reason) => bench.coverage.unread_bytes[*reason] += data.len() as u64,
            Lane::Sniffing(start) => {
                start.extend_from_slice(data);
                let opening = if from == self.dialler { Opening::sniff(start) } else { Some(Opening::Other) };
                if self.on_gnutella_port || opening.is_some() {
                    let start = take(start);
                    if self.on_gnutella_port || opening == Some(Opening::Gnutella) {
                        self.link = Some(self.new_link(bench));
                        self.lanes = PerSide::from_fn(|_| Lane::Reading);
                    } else {
                        self.skip_both(Unread::OtherTraffic);
                    }
                    self.take_data(from, &start, bench);
                }
            }
            Lane::Hunting(hunter) => {
                let reason = hunter.reason;
                bench.coverage.unread_bytes[reason] += data.len() as u64;
                match hunter.feed(data) {
                    Some(frames) => {
                        bench.coverage.unread_bytes[reason] -= frames.len() as u64;
                        self.pick_up(from, bench);
                        self.read(from, &frames, bench);
                    }
                    None if hunter.has_given_up() => self.lanes[from] = Lane::Skipping(reason),
                    None => {}
                }
            }
        }
    }

    fn read(&mut self, from: Side, data: &[u8], bench: &mut Bench) {
        let Some(link) = &mut self.link else { return };
        link.receive(bench.now, from, Bytes::copy_from_slice(data));
        if link.kind().is_none() && link.held_back(from) > MAX_HELD_BACK + data.len() {
            self.start_hunting();
            return self.take_data(from, data, bench);
        }
        self.advance(bench);
        self.undecided_bytes += data.len() as u64;
        match self.kind().map(Unread::of_tunnel) {
            Some(Some(reason)) => {
                bench.coverage.unread_bytes[reason] += take(&mut self.undecided_bytes);
                self.skip_both(reason);
            }
            Some(None) => bench.coverage.read_bytes += take(&mut self.undecided_bytes),
            None => {}
        }
    }

    fn advance(&mut self, bench: &mut Bench) {
        let Some(link) = &mut self.link else { return };
        let mut probe = bench.observer.at(bench.now, self.ends, &mut bench.ledger);
        loop {
            if let Err((side, _)) = link.advance(bench.now, &mut probe) {
                self.lanes[side] = Lane::Skipping(Unread::Malformed);
            }
            link.assume_acknowledged(bench.now);
            bench.mail.extend(link.take_mail());
            if !link.is_ready() {
                return;
            }
        }
    }

    fn take_gap(&mut self, from: Side, cause: Unread, len: u64, bench: &mut Bench) {
        let is_readable = self.is_readable();
        let mut counted_as = cause;
        match (&mut self.lanes[from], &mut self.link) {
            (Lane::Skipping(reason), _) if *reason != Unread::AfterLoss => counted_as = *reason,
            (Lane::Skipping(_), _) => {}
            (Lane::Hunting(hunter), _) => {
                hunter.note_gap();
                if hunter.reason == Unread::OtherTraffic {
                    counted_as = hunter.reason;
                }
            }
            (lane, Some(link)) if is_readable => {
                *lane = match link.skip_lost_bytes(from) {
                    true => Lane::Hunting(Hunter::new(Unread::AfterLoss)),
                    false => Lane::Skipping(Unread::AfterLoss),
                };
            }
            _ => self.start_hunting(),
        }
        bench.coverage.unread_bytes[counted_as] += len;
    }

    /// The handshake cannot be followed, but the link may still turn out to carry plain frames.
    fn start_hunting(&mut self) {
        let is_gnutella = self.link.take().is_some() || self.on_gnutella_port;
        let reason = if is_gnutella { Unread::NoHandshake } else { Unread::OtherTraffic };
        self.lanes = PerSide::from_fn(|_| Lane::Hunting(Hunter::new(reason)));
    }

    fn pick_up(&mut self, from: Side, bench: &Bench) {
        if self.link.is_none() {
            let mut link = self.new_link(bench);
            link.assume_plain_frames();
            self.link = Some(link);
            self.lanes[from.other()] = Lane::Hunting(Hunter::new(Unread::NoHandshake));
        }
        self.lanes[from] = Lane::Reading;
    }

    fn skip_both(&mut self, reason: Unread) {
        self.lanes = PerSide::from_fn(|_| Lane::Skipping(reason));
    }

    fn new_link(&self, bench: &Bench) -> Box<Link> {
        let mut link = Link::new(bench.gateway.clone(), self.id, self.ends, self.dialler);
        Side::BOTH.into_iter().for_each(|to| link.discard_output(to));
        Box::new(link)
    }
}

/// For a connection that began before the capture: goes by port, then by address.
fn looks_like_dialler(end: SocketAddr, peer: SocketAddr, settings: &Intercepted) -> bool {
    let is_private = |address| match address {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    };
    let signs = |end: SocketAddr| {
        (
            !settings.ports.contains(&end.port()),
            settings.is_inside(end.ip()),
            is_private(end.ip()),
            end.port(),
        )
    };
    signs(end) >= signs(peer)
}

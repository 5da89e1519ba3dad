//! The two ordered streams of one connection, fed to a link if they are Gnutella.

use std::mem::take;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use hitgate_core::cache::{LinkEventKind, LinkId};
use hitgate_core::gateway::{Intercepted, LinkKind};
use hitgate_core::link::Link;
use hitgate_core::rewrite::CACHE_PORT;
use hitgate_core::side::{PerSide, Side};
use hitgate_wire::Protocol;

use super::context::RunContext;
use super::coverage::Unread;
use super::reassembly::Piece;
use super::resync::FrameResync;
use super::segment::Segment;
use super::transfers::Transfers;

/// This much from one side during a handshake means that the other side's step was not captured.
const MAX_HELD_BACK: usize = 16 << 10;

pub(super) struct StreamPair {
    id: LinkId,
    pub(super) ends: PerSide<SocketAddr>,
    dialler: Side,
    on_gnutella_port: bool,
    link: Option<Box<Link>>,
    transfers: Option<Box<Transfers>>,
    states: PerSide<StreamState>,
    /// Counted once the handshake shows whether they are part of a readable link.
    undecided_bytes: u64,
}

/// What is being done with one side's bytes.
enum StreamState {
    /// The first bytes of a connection, until they show what it is.
    Sniffing(Vec<u8>),
    Reading,
    Resyncing(FrameResync),
    Skipping(Unread),
}

impl StreamPair {
    pub(super) fn new(id: LinkId, first: &Segment<'_>, settings: &Intercepted) -> Self {
        let is_connect = Protocol::sniff(first.payload) == Some(Protocol::Gnutella);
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
        let mut stream_pair = Self {
            id,
            ends,
            dialler,
            on_gnutella_port,
            link: None,
            transfers: None,
            states: PerSide::from_fn(|_| StreamState::Sniffing(Vec::new())),
            undecided_bytes: 0,
        };
        if !settings.inside.is_empty() && !inside(ends.inside) {
            stream_pair.skip_both(if on_gnutella_port { Unread::NotInside } else { Unread::OtherTraffic });
        } else if !first.syn && !is_connect {
            stream_pair.start_resync();
        }
        stream_pair
    }

    pub(super) fn id(&self) -> LinkId {
        self.id
    }

    pub(super) fn is_readable(&self) -> bool {
        self.kind() == Some(LinkKind::Gnutella)
    }

    /// Gives up on a handshake of which only one side is in the capture.
    pub(super) fn note_one_way(&mut self, from: Side) {
        let awaits_other_side = match (&self.states[from], &self.link) {
            (StreamState::Sniffing(_), _) => from != self.dialler,
            (_, Some(link)) => link.kind().is_none() && link.held_back(from) > 0,
            _ => false,
        };
        if awaits_other_side {
            self.start_resync();
        }
    }

    pub(super) fn take(&mut self, from: Side, piece: Piece<'_>, ctx: &mut RunContext) {
        self.follow_downloads(from, &piece, ctx);
        match piece {
            Piece::Data(data) => self.take_data(from, data, ctx),
            Piece::Lost(len) => self.take_gap(from, Unread::Lost, len, ctx),
            Piece::CutOff(len) => self.take_gap(from, Unread::SnapLength, len, ctx),
            Piece::End => {
                self.link.iter_mut().for_each(|link| link.receive_end(from));
                self.advance(ctx);
            }
        }
    }

    pub(super) fn handle_event(&mut self, kind: LinkEventKind, ctx: &mut RunContext) {
        if let Some(link) = &mut self.link {
            link.handle_event(ctx.now, kind, &mut ctx.observer.at(ctx.now, self.ends, &mut ctx.store));
        }
        self.advance(ctx);
    }

    pub(super) fn note_reset(&mut self, from: Side) {
        if let Some(link) = &mut self.link {
            link.note_vanished(from);
        }
    }

    pub(super) fn close(&mut self, ctx: &mut RunContext) {
        let is_intercepted = self.on_gnutella_port && self.dialler == Side::Inside;
        ctx.coverage.links_not_intercepted += u64::from(self.is_readable() && !is_intercepted);
        let unfinished = if self.link.is_some() { Unread::Refused } else { Unread::NoHandshake };
        ctx.coverage.unread_bytes[unfinished] += take(&mut self.undecided_bytes);
        if let Some(link) = self.link.take() {
            ctx.observer.note(ctx.now, self.ends, None);
            ctx.events.extend(link.close(ctx.now));
        }
        self.skip_both(Unread::OtherTraffic);
    }

    fn follow_downloads(&mut self, from: Side, piece: &Piece<'_>, ctx: &mut RunContext) {
        let is_first = matches!(self.states[from], StreamState::Sniffing(_) | StreamState::Resyncing(_))
            && self.link.is_none();
        if let (Side::Inside, Side::Inside, Piece::Data(start)) = (from, self.dialler, piece)
            && is_first
            && Transfers::is_opened_by(start)
        {
            self.transfers = Some(Box::new(Transfers::new(self.ends.outside)));
            ctx.gateway.metrics.links[LinkKind::Http].inc();
            ctx.coverage.downloads_not_intercepted +=
                u64::from(!self.on_gnutella_port && self.ends.outside.port() != CACHE_PORT);
            self.skip_both(Unread::Http);
        }
        self.transfers.take_if(|transfers| {
            let followed = match (from, piece) {
                (Side::Inside, Piece::Data(data)) => transfers.take_requests(data),
                (Side::Outside, Piece::Data(data)) => transfers.take_replies(ctx.now, data, &mut ctx.store),
                (Side::Outside, &(Piece::Lost(len) | Piece::CutOff(len))) => {
                    transfers.skip_replies(len, &mut ctx.store)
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

    fn take_data(&mut self, from: Side, data: &[u8], ctx: &mut RunContext) {
        match &mut self.states[from] {
            StreamState::Reading => self.read(from, data, ctx),
            StreamState::Skipping(reason) => ctx.coverage.unread_bytes[*reason] += data.len() as u64,
            StreamState::Sniffing(start) => {
                start.extend_from_slice(data);
                let opening =
                    if from == self.dialler { Protocol::sniff(start) } else { Some(Protocol::Other) };
                if self.on_gnutella_port || opening.is_some() {
                    let start = take(start);
                    if self.on_gnutella_port || opening == Some(Protocol::Gnutella) {
                        self.link = Some(self.new_link(ctx));
                        self.states = PerSide::from_fn(|_| StreamState::Reading);
                    } else {
                        self.skip_both(Unread::OtherTraffic);
                    }
                    self.take_data(from, &start, ctx);
                }
            }
            StreamState::Resyncing(resync) => {
                let reason = resync.reason;
                ctx.coverage.unread_bytes[reason] += data.len() as u64;
                match resync.feed(data) {
                    Some(frames) => {
                        ctx.coverage.unread_bytes[reason] -= frames.len() as u64;
                        self.pick_up(from, ctx);
                        self.read(from, &frames, ctx);
                    }
                    None if resync.has_given_up() => self.states[from] = StreamState::Skipping(reason),
                    None => {}
                }
            }
        }
    }

    fn read(&mut self, from: Side, data: &[u8], ctx: &mut RunContext) {
        let Some(link) = &mut self.link else { return };
        link.receive(ctx.now, from, Bytes::copy_from_slice(data));
        if link.kind().is_none() && link.held_back(from) > MAX_HELD_BACK + data.len() {
            self.start_resync();
            return self.take_data(from, data, ctx);
        }
        self.advance(ctx);
        self.undecided_bytes += data.len() as u64;
        match self.kind().map(Unread::of_tunnel) {
            Some(Some(reason)) => {
                ctx.coverage.unread_bytes[reason] += take(&mut self.undecided_bytes);
                self.skip_both(reason);
            }
            Some(None) => ctx.coverage.read_bytes += take(&mut self.undecided_bytes),
            None => {}
        }
    }

    fn advance(&mut self, ctx: &mut RunContext) {
        let Some(link) = &mut self.link else { return };
        let mut probe = ctx.observer.at(ctx.now, self.ends, &mut ctx.store);
        loop {
            if let Err((side, _)) = link.advance(ctx.now, &mut probe) {
                self.states[side] = StreamState::Skipping(Unread::Malformed);
            }
            link.assume_acknowledged(ctx.now);
            ctx.events.extend(link.take_events());
            if !link.is_ready() {
                return;
            }
        }
    }

    fn take_gap(&mut self, from: Side, cause: Unread, len: u64, ctx: &mut RunContext) {
        let is_readable = self.is_readable();
        let mut counted_as = cause;
        match (&mut self.states[from], &mut self.link) {
            (StreamState::Skipping(reason), _) if *reason != Unread::AfterLoss => counted_as = *reason,
            (StreamState::Skipping(_), _) => {}
            (StreamState::Resyncing(resync), _) => {
                resync.note_gap();
                if resync.reason == Unread::OtherTraffic {
                    counted_as = resync.reason;
                }
            }
            (state, Some(link)) if is_readable => {
                *state = match link.skip_lost_bytes(from) {
                    true => StreamState::Resyncing(FrameResync::new(Unread::AfterLoss)),
                    false => StreamState::Skipping(Unread::AfterLoss),
                };
            }
            _ => self.start_resync(),
        }
        ctx.coverage.unread_bytes[counted_as] += len;
    }

    /// The handshake cannot be followed, but the link may still turn out to carry plain frames.
    fn start_resync(&mut self) {
        let is_gnutella = self.link.take().is_some() || self.on_gnutella_port;
        let reason = if is_gnutella { Unread::NoHandshake } else { Unread::OtherTraffic };
        self.states = PerSide::from_fn(|_| StreamState::Resyncing(FrameResync::new(reason)));
    }

    fn pick_up(&mut self, from: Side, ctx: &RunContext) {
        if self.link.is_none() {
            let mut link = self.new_link(ctx);
            link.assume_plain_frames();
            self.link = Some(link);
            self.states[from.other()] = StreamState::Resyncing(FrameResync::new(Unread::NoHandshake));
        }
        self.states[from] = StreamState::Reading;
    }

    fn skip_both(&mut self, reason: Unread) {
        self.states = PerSide::from_fn(|_| StreamState::Skipping(reason));
    }

    fn new_link(&self, ctx: &RunContext) -> Box<Link> {
        let mut link = Link::new(ctx.gateway.clone(), self.id, self.ends, self.dialler);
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

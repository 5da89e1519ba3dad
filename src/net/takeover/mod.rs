//! Takes over a connection in mid-stream, once its first payload has shown it to be Gnutella's.
//!
//! The rules log each SYN and SYN-ACK. They log and drop a first payload that is Gnutella's, and hold back the rest of
//! that connection for a moment. In that moment the daemon makes two sockets, each in the state of one end. If it is
//! late, full or dead, the dialler retransmits and the connection goes on directly.

#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod handshakes;
mod log;
mod packet;
mod repair;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::rewrite::GNUTELLA_PORT;
use hitgate_core::side::{PerSide, Side};
use hitgate_wire::Protocol;
pub(super) use log::PacketLog;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::task::{JoinSet, coop};
use tracing::{Instrument, debug, debug_span, warn};

use self::handshakes::{Handshakes, Offer};
use self::packet::Logged;
use self::repair::DormantSocket;
use super::connection::Connection;
use super::metrics::TakeoverOutcome;
use super::rules::Flow;
use super::{NetContext, early_demux};
use crate::sys::LogThrottle;

/// So much of the hold must be left once the sockets exist. It covers a packet that is on its way through the rules.
const HOLD_MARGIN: Duration = Duration::from_millis(10);

/// Reads the log. This task owns those of the connections that it takes, so aborting it ends them all.
pub(super) async fn run(ctx: Arc<NetContext>, mut log: PacketLog, link_runtime: Handle) {
    let (mut handshakes, mut connections) = (Handshakes::new(), JoinSet::new());
    let warnings = LogThrottle::default();
    loop {
        let batch = tokio::select! {
            batch = log.read() => batch,
            Some(_) = connections.join_next() => continue,
        };
        let Ok(batch) = batch else {
            // An announcement of out-of-band hits may have been among the lost packets.
            ctx.watch_datagrams();
            coop::consume_budget().await;
            continue;
        };
        for packet in packet::logged(batch) {
            let segment = match packet {
                Logged::Segment(segment) => segment,
                Logged::PortsInUse(flow) => {
                    if let Err(error) = early_demux::free_ports(flow)
                        && warnings.is_due()
                    {
                        warn!(
                            "a connection must wait for an earlier link's TIME_WAIT, which cannot be ended: {error}"
                        );
                    }
                    continue;
                }
                Logged::Datagram(payload) => {
                    ctx.bus.send(ctx.gateway.cache.on_datagram(ctx.clock.now(), payload));
                    continue;
                }
            };
            let taken = match handshakes.on_segment(&segment) {
                Some(offer) => take(&ctx, offer, &link_runtime, &warnings),
                None if segment.tcp.syn() => continue,
                None => Err(TakeoverOutcome::UnusableHandshake),
            };
            match taken {
                Ok(served) => {
                    ctx.metrics.takeovers[TakeoverOutcome::Taken].inc();
                    connections.spawn(served);
                }
                Err(outcome) => {
                    debug!(dialler = %segment.flow.from, ?outcome, "a connection goes on directly");
                    ctx.metrics.takeovers[outcome].inc();
                }
            }
        }
    }
}

/// Returns the future that serves the connection, or why it was left alone.
fn take(
    ctx: &Arc<NetContext>,
    mut offer: Offer,
    link_runtime: &Handle,
    warnings: &LogThrottle,
) -> Result<impl Future<Output = ()> + use<>, TakeoverOutcome> {
    let (Flow { from, to }, settings) = (offer.flow, ctx.intercept.load());
    let dialler = if settings.is_inside(from.ip()) { Side::Inside } else { Side::Outside };
    let (servent, destination) = if dialler == Side::Inside { (from, to) } else { (to, from) };
    let is_servent = destination.port() == GNUTELLA_PORT || ctx.known_servents.contains(destination);
    if Protocol::sniff(&offer.payload) == Some(Protocol::Http) {
        let is_by_hash = offer
            .payload
            .splitn(2, |&byte| byte == b' ')
            .last()
            .is_some_and(|path| path.starts_with(b"/uri-res/"));
        if !(is_by_hash || is_servent) || ctx.is_observing() {
            return Err(TakeoverOutcome::UnknownSource);
        }
    }
    let permit = ctx.admission.admit(servent.ip()).ok_or(TakeoverOutcome::OverLimit)?;

    let (inside, outside) = match dialler {
        Side::Inside => (&mut offer.toward_dialler, &mut offer.toward_answerer),
        Side::Outside => (&mut offer.toward_answerer, &mut offer.toward_dialler),
    };
    // The rules know the inside socket by hitgate's mark, and keep its packets out of conntrack.
    inside.marking.mark |= settings.mark;
    outside.marking.mark &= !settings.mark;
    let marking = outside.marking;
    let sockets = match claim(ctx, &offer, dialler) {
        Ok(sockets) => sockets.ok_or(TakeoverOutcome::TooLate)?,
        Err(error) => {
            // The first kind means that an earlier link with the same ports is still closing.
            if error.kind() != io::ErrorKind::AddrNotAvailable && warnings.is_due() {
                warn!("cannot take over a connection, which goes on directly: {error}");
            }
            return Err(TakeoverOutcome::Failed);
        }
    };
    let link_runtime = link_runtime.clone();
    let connection = Connection {
        ctx: ctx.clone(),
        link_runtime,
        servent,
        destination,
        marking,
        is_servent,
        is_over_limit: false,
    };
    let served = async move {
        connection.serve_taken(sockets, dialler, offer.payload).await;
        drop(permit);
    };
    Ok(served.instrument(debug_span!("link", %servent, neighbor = %destination)))
}

/// `None` if the hold is over, since a retransmission may then have passed.
///
/// The sockets are made first and the hold is checked after. So from the dropped payload on, each packet has met
/// either the hold or a socket.
fn claim(ctx: &NetContext, offer: &Offer, dialler: Side) -> io::Result<Option<PerSide<TcpStream>>> {
    let is_held = || ctx.table.hold_left(offer.flow).is_some_and(|left| left >= HOLD_MARGIN);
    if !is_held() {
        return Ok(None);
    }
    let toward_dialler = DormantSocket::new(offer.flow.reversed(), &offer.toward_dialler)?;
    let toward_answerer = DormantSocket::new(offer.flow, &offer.toward_answerer)?;
    if !is_held() {
        return Ok(None);
    }
    let (inside, outside) = match dialler {
        Side::Inside => (toward_dialler, toward_answerer),
        Side::Outside => (toward_answerer, toward_dialler),
    };
    // The outside socket's first packet labels the connection as taken.
    Ok(Some(PerSide { outside: outside.wake()?, inside: inside.wake()? }))
}

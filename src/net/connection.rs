//! A new connection: finds out what it is, reaches its far end, and hands it to a link or to the downloads.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use hitgate_core::gateway::{Direction, Gateway, LinkKind};
use hitgate_core::side::{PerSide, Side};
use hitgate_wire::Protocol;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::departure::unless_gone;
use super::dial_log::{SLOW_DIAL, Unanswered};
use super::memory_budget::DOWNLOAD_BYTES;
use super::metrics::Failure;
use super::relay::{LinkSetup, Treatment};
use super::sockets::Marking;
use super::{NetContext, relay, sockets, threads};
use crate::downloads::{BufferedConn, ByteCounters, Downloads, OriginConn};
use crate::sys::tcp::{self, Ending};

/// A servent speaks at once. If it does not, the far end may be one that speaks first.
const FIRST_BYTES_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a silent servent may still ask for a stored file of a source that is gone.
const LATE_REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A firewall may drop what is sent to a closed port, so the fallback port is dialled before the first has failed.
const FALLBACK_DELAY: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) ctx: Arc<NetContext>,
    pub(super) link_runtime: Handle,
    pub(super) servent: SocketAddr,
    /// What the servent dialled, or the neighbour that dialled it.
    pub(super) destination: SocketAddr,
    pub(super) marking: Marking,
    /// False if the far end may be a web server, whose files are never cached by name.
    pub(super) is_servent: bool,
    /// The connection came too late to go direct, and is only tunnelled.
    pub(super) is_over_limit: bool,
}

type Dialled = io::Result<(TcpStream, SocketAddr)>;

impl Connection {
    /// Serves a connection that was diverted at its SYN, and whose far end is yet to be dialled.
    pub(super) async fn serve(self, mut inside: TcpStream) {
        tcp::set_ending(&inside, Ending::Reset);
        if tcp::tune(&inside, self.ctx.links.load().keepalive).is_err() {
            return self.ctx.fail(Failure::PeerReset);
        }
        let (mut opening, mut dialled) = (BytesMut::new(), None);
        if let Some(downloads) = self.downloads() {
            dialled = Box::pin(self.await_opening(&mut inside, &mut opening)).await;
            if Protocol::sniff(&opening) == Some(Protocol::Http) {
                // Boxed, so that a link does not carry the room for it.
                return Box::pin(self.download(downloads, inside, &opening, dialled)).await;
            }
        }
        let dialled = match dialled {
            Some(dialled) => dialled,
            None => Box::pin(unless_gone(&inside, self.dial())).await,
        };
        if let Ok((outside, neighbor)) = dialled {
            self.link(PerSide { inside, outside }, neighbor, Side::Inside, opening.freeze()).await;
        }
    }

    /// Serves a connection that was taken over at its first payload, `opening`.
    pub(super) async fn serve_taken(self, sockets: PerSide<TcpStream>, dialler: Side, opening: Bytes) {
        let keepalive = self.ctx.links.load().keepalive;
        if Side::BOTH.into_iter().any(|side| tcp::tune(&sockets[side], keepalive).is_err()) {
            return self.ctx.fail(Failure::PeerReset);
        }
        if let Some(downloads) = self.downloads()
            && Protocol::sniff(&opening) == Some(Protocol::Http)
        {
            tcp::set_ending(&sockets.outside, Ending::Orderly);
            let dialled = Some(Ok((sockets.outside, self.destination)));
            return Box::pin(self.download(downloads, sockets.inside, &opening, dialled)).await;
        }
        self.link(sockets, self.destination, dialler, opening).await;
    }

    fn downloads(&self) -> Option<&Downloads> {
        self.ctx.downloads.as_ref().filter(|_| self.treatment() == Treatment::Cache)
    }

    fn treatment(&self) -> Treatment {
        if self.is_over_limit {
            Treatment::Tunnel
        } else if self.ctx.is_observing() {
            Treatment::Observe
        } else {
            Treatment::Cache
        }
    }

    async fn link(&self, sockets: PerSide<TcpStream>, neighbor: SocketAddr, dialler: Side, opening: Bytes) {
        let ends = PerSide { inside: self.servent, outside: neighbor };
        let (ctx, setup) = (self.ctx.clone(), LinkSetup { ends, dialler, treatment: self.treatment() });
        let relay = |sockets| async move { relay::relay(&ctx, sockets, setup, opening).await };
        if let Err(error) = threads::move_to_runtime(&self.link_runtime, sockets, relay).await {
            warn!("cannot start a link: {error}");
        }
    }

    /// Reads until it is clear whether this is HTTP. A download that the store has needs no far end, so
    /// that is dialled only if the servent hesitates.
    async fn await_opening(&self, inside: &mut TcpStream, opening: &mut BytesMut) -> Option<Dialled> {
        let (mut inside, watched) = inside.split();
        let mut spoken = pin!(async {
            opening.reserve(512);
            while Protocol::sniff(opening).is_none()
                && inside.read_buf(opening).await.is_ok_and(|len| len > 0)
            {}
            Protocol::sniff(opening)
        });
        timeout(FIRST_BYTES_TIMEOUT, &mut spoken).await.err()?;
        let mut dial = pin!(unless_gone(watched.as_ref(), self.dial()));
        let dialled = tokio::select! {
            biased;
            dialled = &mut dial => dialled,
            opening = &mut spoken => return if opening == Some(Protocol::Http) { None } else { Some(dial.await) },
        };
        let origin_is_readable = async {
            match &dialled {
                Ok((outside, _)) => {
                    // A byte, an error and a timeout all end the wait.
                    let _ = timeout(self.ctx.links.load().handshake_timeout, outside.peek(&mut [0])).await;
                }
                Err(_) => sleep(LATE_REQUEST_TIMEOUT).await,
            }
        };
        tokio::select! {
            biased;
            _ = spoken => {}
            () = origin_is_readable => {}
        }
        Some(dialled)
    }

    async fn download(
        &self,
        downloads: &Downloads,
        inside: TcpStream,
        opening: &[u8],
        dialled: Option<Dialled>,
    ) {
        self.ctx.gateway.metrics.links[LinkKind::Http].inc();
        let _memory = self.ctx.admission.memory.reserve(DOWNLOAD_BYTES);
        let (address, peer) = match dialled.and_then(Result::ok) {
            Some((socket, address)) => {
                (address, Some(BufferedConn::new(socket, &[], self.byte_counters(Side::Outside))))
            }
            None => (self.ctx.gateway.rewriter.original_destination(self.destination), None),
        };
        let connection = self.clone();
        let dial = move || {
            let connection = connection.clone();
            Box::pin(async move {
                let (socket, address) = connection.dial().await?;
                Ok((BufferedConn::new(socket, &[], connection.byte_counters(Side::Outside)), address))
            }) as _
        };
        let mut servent = BufferedConn::new(inside, opening, self.byte_counters(Side::Inside));
        let mut source = OriginConn::new(address, peer, Box::new(dial));
        source.is_servent = self.is_servent;
        let outside = self.byte_counters(Side::Outside);
        match downloads.serve(&mut servent, self.servent, source, &self.ctx.decisions, &outside).await {
            Ok(()) => tcp::set_ending(&servent.into_socket(), Ending::Orderly),
            Err(error) => debug!(%error, "the download broke off"),
        }
    }

    /// Tells which address answered: a port that was rewritten leads to the source's own.
    async fn dial(&self) -> Dialled {
        let rewriter = &self.ctx.gateway.rewriter;
        let dialled = async {
            let mut first = pin!(self.dial_at(rewriter.original_destination(self.destination)));
            let Some(second) = rewriter.fallback_destination(self.destination) else { return first.await };
            let mut second = pin!(self.dial_at(second));
            match timeout(FALLBACK_DELAY, &mut first).await {
                Ok(Ok(dialled)) => Ok(dialled),
                Ok(Err(_)) => second.await,
                Err(_) => tokio::select! {
                    dialled = &mut first => if dialled.is_ok() { dialled } else { second.await },
                    dialled = &mut second => if dialled.is_ok() { dialled } else { first.await },
                },
            }
        };
        let dialled = timeout(self.ctx.links.load().handshake_timeout, dialled)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        match &dialled {
            Ok((_, reached)) => rewriter.note_answer(self.destination, *reached),
            Err(error) => {
                debug!(%error, "cannot reach the neighbour");
                self.ctx.fail(Failure::Unreachable);
            }
        }
        dialled
    }

    async fn dial_at(&self, address: SocketAddr) -> Dialled {
        let settings = self.ctx.intercept.load_full();
        let mut dial = pin!(sockets::dial(&settings, self.servent, address, self.marking));
        let early = timeout(SLOW_DIAL, &mut dial).await;
        if early.as_ref().ok().is_none_or(sockets::is_unanswered) {
            let unanswered =
                Unanswered { at: self.ctx.clock.now(), neighbor: address.ip(), marking: self.marking };
            self.ctx.dials.lock().note_unanswered(unanswered);
        }
        let socket = match early {
            Ok(dialled) => dialled?,
            Err(_) => dial.await?,
        };
        self.ctx.dials.lock().clear();
        tcp::tune(&socket, self.ctx.links.load().keepalive)?;
        Ok((socket, address))
    }

    fn byte_counters(&self, side: Side) -> ByteCounters {
        byte_counters(&self.ctx.gateway, side)
    }
}

pub(crate) fn byte_counters(gateway: &Gateway, side: Side) -> ByteCounters {
    let bytes = &gateway.metrics.wire_bytes[side];
    ByteCounters {
        read: bytes[Direction::away_from(side)].clone(),
        written: bytes[Direction::away_from(side.other())].clone(),
    }
}

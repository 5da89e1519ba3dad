//! One servent's HTTP connection, request by request.
//!
//! What the gateway does not answer itself passes byte for byte, and what it cannot follow is tunnelled.

use std::io;
use std::net::SocketAddr;
use std::time::SystemTime;

use hitgate_core::downloads::Outcome;
use hitgate_core::downloads::http::{Framing, Request, Resource};
use prometheus::IntCounter;
use tokio::time::Instant;

use super::body::Recipient;
use super::buffered_conn::{BufferedConn, ByteCounters};
use super::caching::Download;
use super::origin_conn::{OriginConn, ResponseHead};
use super::peering::{PeerSession, ResponseHeader};
use super::upstream::ParentConnection;
use super::{Backend, Downloads};
use crate::runtime::decisions::{Decision, Decisions, excerpt};

pub(super) struct Session<'a> {
    pub(super) downloads: &'a Downloads,
    pub(super) servent: &'a mut BufferedConn,
    pub(super) client: Client<'a>,
    pub(super) source: OriginConn,
    /// The last file that the source was asked for on this connection.
    pub(super) asked_of_source: Option<Resource>,
    pub(super) peer_session: Option<PeerSession>,
    pub(super) upstream: Option<ParentConnection>,
    /// Counts the bytes of further connections.
    pub(super) outside: &'a ByteCounters,
}

#[derive(Clone, Copy)]
pub(super) enum Client<'a> {
    Servent {
        address: SocketAddr,
        decisions: &'a Decisions,
    },
    /// Another gateway, in a servent's place. It gets files and nothing else.
    Member {
        may_dial: bool,
    },
}

/// What follows a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    /// Another request, unless the far end that gave the reply closes first.
    Request(Option<Via>),
    Tunnel(Via),
    Close,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via {
    Source,
    Upstream,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        downloads: &'a Downloads,
        servent: &'a mut BufferedConn,
        client: Client<'a>,
        source: OriginConn,
        outside: &'a ByteCounters,
    ) -> Self {
        Self {
            downloads,
            servent,
            client,
            source,
            asked_of_source: None,
            peer_session: None,
            upstream: None,
            outside,
        }
    }

    pub(super) async fn run(mut self) -> io::Result<()> {
        let mut next = Next::Request(None);
        loop {
            next = match next {
                Next::Request(answered_by) => {
                    self.next_request(answered_by.filter(|_| !self.is_for_member())).await?
                }
                Next::Tunnel(_) if self.is_for_member() => Next::Close,
                Next::Tunnel(via) => {
                    let (servent, origin_conn, bytes) = self.ends(via);
                    return servent.tunnel(origin_conn.connected().await?, bytes).await;
                }
                Next::Close => {
                    self.servent.hang_up().await;
                    return Ok(());
                }
            };
        }
    }

    async fn next_request(&mut self, answered_by: Option<Via>) -> io::Result<Next> {
        if let Some(next) = self.wait_for_servent(answered_by).await? {
            return Ok(next);
        }
        let Some((head, raw)) =
            self.servent.head(|start| start.first().is_none_or(u8::is_ascii_alphabetic)).await?
        else {
            return Ok(Next::Tunnel(Via::Source));
        };
        let rewriter = &self.downloads.rewriter;
        let request = Request::parse(head, raw.clone());
        if self.is_for_member() && !request.as_ref().is_some_and(|request| self.is_for_sharing(request)) {
            return Ok(Next::Close);
        }
        let Some(request) = request else {
            self.source.connected().await?.send(&Request::without_cache_port(&raw, rewriter)).await?;
            return Ok(Next::Tunnel(Via::Source));
        };
        match (&self.downloads.backend, request.file, &mut self.upstream) {
            (Backend::Store(store, poller), Some((resource, wanted)), _) => {
                let download = Download { store, request: &request, resource, wanted };
                if let Client::Member { may_dial: false } = self.client {
                    return match store.held(self.source.address, resource, wanted).await {
                        Some(reader) => Box::pin(self.serve(download, reader, Outcome::Hit)).await,
                        None => Ok(Next::Close),
                    };
                }
                let next = self.answer_with_store(download).await;
                poller
                    .iter()
                    .for_each(|poller| poller.watch(self.source.address, resource, &request, self.outside));
                return next;
            }
            (Backend::Upstream(upstream), Some(_), Some(connection)) => {
                if let Some(response) =
                    upstream.ask(connection, &request, self.source.address, rewriter).await
                {
                    return self.relay(Via::Upstream, &request, response).await;
                }
                // The source may queue this connection, so later requests stay on it.
                self.upstream = None;
            }
            _ => {}
        }
        let response = self.ask_source(&request.for_origin(rewriter, "")).await?;
        self.relay(Via::Source, &request, response).await
    }

    /// `None` once a request begins. Until then, the servent sees what the far end of its last reply does.
    async fn wait_for_servent(&mut self, answered_by: Option<Via>) -> io::Result<Option<Next>> {
        loop {
            let via = answered_by.unwrap_or(Via::Source);
            let (servent, origin_conn, _) = self.ends(via);
            tokio::select! {
                biased;
                spoke = origin_conn.readable() => match (answered_by, spoke) {
                    (Some(_), true) => match origin_conn.connected().await? {
                        // Some sources end each body with a line break that its length leaves out.
                        far if far.unread().trim_ascii().is_empty() => servent.send(&far.take(far.unread().len())).await?,
                        _ => return Ok(Some(Next::Tunnel(via))),
                    },
                    (Some(_), false) => return Ok(Some(Next::Close)),
                    (None, _) => origin_conn.peer = None,
                },
                has_more = servent.has_more() => match servent.unread().first() {
                    Some(b'\r' | b'\n') => drop(servent.take(1)),
                    _ => return Ok((!has_more?).then_some(Next::Close)),
                },
            }
        }
    }

    pub(super) async fn ask_source(&mut self, request: &[u8]) -> io::Result<ResponseHead> {
        let response = self.servent.unless_gone(self.source.ask(request)).await;
        match &response {
            Ok(ResponseHead { reply: Some(reply), .. }) => {
                self.downloads.limiter.on_reply(Instant::now(), self.source.address.ip(), reply);
            }
            Err(_) if self.is_for_member() => self.charge_source(),
            _ => {}
        }
        response
    }

    /// Whether the source may be asked. A servent's own request always may, and one for a member within the budget.
    pub(super) fn may_ask_source(&self) -> bool {
        if !self.is_for_member() || self.source.peer.is_some() {
            return true;
        }
        let (limiter, now, source) = (&self.downloads.limiter, Instant::now(), self.source.address.ip());
        limiter.has_budget(now, source) && !limiter.in_backoff(now, source)
    }

    /// The member is going to dial the source itself, so this connection was one too many.
    fn charge_source(&self) {
        self.downloads.limiter.charge(Instant::now(), self.source.address.ip());
    }

    /// Passes a reply on as it is.
    pub(super) async fn relay(
        &mut self,
        via: Via,
        request: &Request,
        response: ResponseHead,
    ) -> io::Result<Next> {
        if self.is_for_member() {
            // It may be a place in a queue, which the servent must get on a connection of its own.
            self.source.peer = None;
            self.charge_source();
            return Ok(Next::Close);
        }
        self.decided(request, via.outcome());
        let (servent, origin_conn, bytes) = self.ends(via);
        let far = origin_conn.connected().await?;
        servent.send(&response.raw).await?;
        let has_ended = match response.reply.map_or(Framing::Open, |reply| reply.framing(request)) {
            Framing::Length(len) => copy(far, servent, len, bytes).await.map(|()| true)?,
            Framing::Chunked => copy_chunks(far, servent, bytes).await?,
            Framing::Open => false,
        };
        Ok(if has_ended { Next::Request(Some(via)) } else { Next::Tunnel(via) })
    }

    pub(super) fn decided(&self, request: &Request, outcome: Outcome) {
        let reason = match outcome {
            Outcome::Hit => "stored",
            Outcome::Revalidated => "confirmed_by_source",
            Outcome::Shared => "fetch_in_flight",
            Outcome::Miss => "not_stored",
            Outcome::Bypass if request.file.is_none() => "request_not_cacheable",
            Outcome::Bypass => "reply_not_stored",
            Outcome::Upstream => "attached_cache",
        };
        self.decided_because(request, outcome, reason);
    }

    /// A member's requests are counted by that member.
    pub(super) fn decided_because(&self, request: &Request, outcome: Outcome, reason: &'static str) {
        let Client::Servent { address, decisions } = self.client else { return };
        self.downloads.metrics.requests[outcome].inc();
        decisions.tell(|| Decision {
            at: SystemTime::now(),
            kind: "download",
            servent: address,
            neighbor: self.source.address,
            outcome: outcome.into(),
            reason,
            text: excerpt(request.target()),
        });
    }

    pub(super) fn recipient(&mut self, outcome: Outcome) -> Recipient<'_> {
        match self.client {
            Client::Servent { .. } => {
                Recipient::Servent(self.servent, &self.downloads.metrics.bytes[outcome])
            }
            Client::Member { .. } => Recipient::Member(self.servent),
        }
    }

    /// `head` as the asker takes it.
    pub(super) fn prefaced(&self, header: ResponseHeader, head: &[u8]) -> Vec<u8> {
        if self.is_for_member() { header.before(head) } else { head.to_vec() }
    }

    pub(super) fn is_for_member(&self) -> bool {
        matches!(self.client, Client::Member { .. })
    }

    fn is_for_sharing(&self, request: &Request) -> bool {
        request.file.is_some() && self.downloads.peers.as_ref().is_some_and(|peers| peers.receives_purges())
    }

    fn ends(&mut self, via: Via) -> (&mut BufferedConn, &mut OriginConn, &IntCounter) {
        let origin_conn = match (via, &mut self.upstream) {
            (Via::Upstream, Some(connection)) => &mut connection.origin_conn,
            _ => &mut self.source,
        };
        (self.servent, origin_conn, &self.downloads.metrics.bytes[via.outcome()])
    }
}

impl Via {
    fn outcome(self) -> Outcome {
        match self {
            Self::Source => Outcome::Bypass,
            Self::Upstream => Outcome::Upstream,
        }
    }
}

async fn copy(
    from: &mut BufferedConn,
    to: &mut BufferedConn,
    mut len: u64,
    bytes: &IntCounter,
) -> io::Result<()> {
    while len > 0 {
        let piece = to.unless_gone(from.piece(len)).await?;
        to.send(&piece).await?;
        bytes.inc_by(piece.len() as u64);
        len -= piece.len() as u64;
    }
    Ok(())
}

/// False if the chunks could not be followed to their end.
async fn copy_chunks(from: &mut BufferedConn, to: &mut BufferedConn, bytes: &IntCounter) -> io::Result<bool> {
    let mut is_past_last = false;
    while let Some(line) = from.line().await? {
        to.send(&line).await?;
        match (line.trim_ascii().is_empty(), is_past_last) {
            (true, true) => return Ok(true),
            // The end of a chunk, or a trailer.
            (true, false) | (false, true) => {}
            (false, false) => match httparse::parse_chunk_size(&line) {
                Ok(httparse::Status::Complete((_, 0))) => is_past_last = true,
                Ok(httparse::Status::Complete((_, len))) => copy(from, to, len, bytes).await?,
                _ => break,
            },
        }
    }
    Ok(false)
}

//! Serves the HTTP requests that another gateway passes on for its servents.
//!
//! A member gets files and nothing else. On any other request or reply this gateway hangs up, and the member dials
//! the source itself.

use std::io;
use std::net::{IpAddr, SocketAddr};

use hitgate_core::downloads::Outcome;
use hitgate_core::downloads::http::Request;
use tokio::time::Instant;

use super::PeerCache;
use super::protocol::ResponseHeader;
use crate::downloads::body::Recipient;
use crate::downloads::buffered_conn::BufferedConn;
use crate::downloads::client::Client;
use crate::downloads::rate_limiter::RateLimiter;
use crate::downloads::responder::{Download, Handled, Next, Responder};
use crate::downloads::session::wait_for_request;
use crate::downloads::store::StoreReader;

pub(super) struct MemberClient<'a> {
    pub(super) limiter: &'a RateLimiter,
}

/// Where a member's requests may be answered from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    StoreOnly,
    StoreOrSource,
}

impl PeerCache {
    pub(super) async fn serve_member(&self, mut responder: Responder<'_>, scope: Scope) -> io::Result<()> {
        while let Next::Request(_) = self.serve_request(&mut responder, scope).await? {}
        responder.conn.hang_up().await;
        Ok(())
    }

    async fn serve_request(&self, responder: &mut Responder<'_>, scope: Scope) -> io::Result<Next> {
        if wait_for_request(responder.conn, &mut responder.source, None).await?.is_some() {
            return Ok(Next::Close);
        }
        let head = responder.conn.head(Request::could_begin_with).await?;
        let Some(request) = head.and_then(|(head, raw)| Request::parse(head, raw)) else {
            return Ok(Next::Close);
        };
        let Some((resource, wanted)) = request.file.filter(|_| self.receives_purges()) else {
            return Ok(Next::Close);
        };
        let download = Download { store: &self.store, request: &request, resource, wanted };
        let source = responder.source.address;
        if scope == Scope::StoreOnly {
            return match self.store.held(source, resource, wanted).await {
                Some(reader) => responder.serve(download, reader, Outcome::Hit).await,
                None => Ok(Next::Close),
            };
        }
        match responder.answer(download).await? {
            Handled::Answered(next) => Ok(next),
            Handled::NotStorable(_) => {
                // The reply may be a place in a queue, which the servent must get on a connection of its own.
                responder.source.peer = None;
                responder.client.on_failed_request(source.ip());
                Ok(Next::Close)
            }
        }
    }
}

impl Client for MemberClient<'_> {
    fn is_forwarding(&self) -> bool {
        true
    }

    fn may_dial(&self, source: IpAddr) -> bool {
        let now = Instant::now();
        self.limiter.has_budget(now, source) && !self.limiter.in_backoff(now, source)
    }

    /// The member is going to dial the source itself, so this connection was one too many.
    fn on_failed_request(&self, source: IpAddr) {
        self.limiter.charge(Instant::now(), source);
    }

    /// The gateway that the servent is behind counts the request.
    fn record(&self, _: SocketAddr, _: &Request, _: Outcome, _: &'static str) {}

    fn relayed_head(&self, header: ResponseHeader, head: &[u8]) -> Vec<u8> {
        header.before(head)
    }

    fn stored_head(&self, reader: &mut StoreReader, request: &Request, outcome: Outcome) -> Vec<u8> {
        ResponseHeader::before_stored(reader, request, outcome)
    }

    fn recipient<'a>(&'a self, conn: &'a mut BufferedConn, _: Outcome) -> Recipient<'a> {
        Recipient::Member(conn)
    }
}

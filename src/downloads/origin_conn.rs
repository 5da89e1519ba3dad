//! A connection that requests go out on. It is made when first needed, and kept: a place in a queue belongs to it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;

use bytes::Bytes;
use hitgate_core::downloads::http::Reply;

use super::buffered_conn::BufferedConn;

/// Connects, and tells which address answered.
pub(crate) type Dial = Box<
    dyn Fn() -> Pin<Box<dyn Future<Output = io::Result<(BufferedConn, SocketAddr)>> + Send>> + Send + Sync,
>;

pub(crate) struct OriginConn {
    /// Where it is connected, or most likely will be.
    pub(super) address: SocketAddr,
    pub(super) peer: Option<BufferedConn>,
    /// False if this may be a web server, whose paths only look like a servent's.
    pub(crate) is_servent: bool,
    dial: Dial,
}

/// The head of a response. If it is not HTTP, `reply` is `None` and `raw` may be empty.
pub(super) struct ResponseHead {
    pub(super) raw: Bytes,
    pub(super) reply: Option<Reply>,
}

impl OriginConn {
    pub(crate) fn new(address: SocketAddr, peer: Option<BufferedConn>, dial: Dial) -> Self {
        Self { address, peer, is_servent: true, dial }
    }

    pub(super) async fn connected(&mut self) -> io::Result<&mut BufferedConn> {
        let peer = match self.peer.take() {
            Some(peer) => peer,
            None => {
                let (peer, address) = (self.dial)().await?;
                self.address = address;
                peer
            }
        };
        Ok(self.peer.insert(peer))
    }

    /// A kept connection may have been closed just now, so a request that gets nothing on one is sent again.
    pub(super) async fn ask(&mut self, request: &[u8]) -> io::Result<ResponseHead> {
        let was_kept = self.peer.is_some();
        if let Err(error) = self.send_and_wait(request).await {
            if !was_kept || error.kind() == io::ErrorKind::TimedOut {
                return Err(error);
            }
            self.send_and_wait(request).await?;
        }
        Ok(match self.connected().await?.head(Reply::could_begin_with).await? {
            Some((head, raw)) => ResponseHead { raw, reply: Reply::parse(head) },
            None => ResponseHead { raw: Bytes::new(), reply: None },
        })
    }

    /// Completes when the far end speaks or closes out of turn, and tells whether it spoke.
    pub(super) async fn readable(&mut self) -> bool {
        match &mut self.peer {
            Some(peer) => peer.has_more().await.unwrap_or(false),
            None => std::future::pending().await,
        }
    }

    async fn send_and_wait(&mut self, request: &[u8]) -> io::Result<()> {
        let peer = self.connected().await?;
        let answered = async {
            peer.send(request).await?;
            if peer.has_more().await? { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
        };
        answered.await.inspect_err(|_| self.peer = None)
    }
}

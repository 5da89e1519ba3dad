//! The cluster's port: lets members in, and serves their requests.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::debug;

use super::member::{MemberClient, Scope};
use super::metrics::PeerRefusal;
use super::protocol::{self, PeerRequest};
use super::session::{HANDSHAKE_TIMEOUT, KEEPALIVE};
use super::{Origins, PeerCache};
use crate::downloads::buffered_conn::{BufferedConn, ByteCounters};
use crate::downloads::responder::Responder;
use crate::downloads::{Downloads, OriginConn, share_of_open_files};
use crate::sys::tcp;

/// After this the member dials the source itself, and for longer.
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);

pub(in crate::downloads) struct PeerServer {
    downloads: Downloads,
    peers: Arc<PeerCache>,
    origins: Origins,
    outside: ByteCounters,
    permits: Semaphore,
}

impl PeerServer {
    pub(in crate::downloads) fn new(
        downloads: Downloads,
        peers: Arc<PeerCache>,
        origins: Origins,
        outside: ByteCounters,
    ) -> Arc<Self> {
        Arc::new(Self { downloads, peers, origins, outside, permits: Semaphore::new(share_of_open_files()) })
    }

    pub(in crate::downloads) async fn listen(self: Arc<Self>, listener: TcpListener) {
        let most_unproven = share_of_open_files().min(256);
        let mut unproven: VecDeque<JoinHandle<()>> = VecDeque::new();
        loop {
            let (socket, caller) = tcp::accept(&listener).await;
            unproven.retain(|handshake| !handshake.is_finished());
            // The oldest goes, so that strangers who say nothing cannot keep a member out.
            if unproven.len() >= most_unproven
                && let Some(oldest) = unproven.pop_front()
            {
                oldest.abort();
                self.peers.metrics.refusals[PeerRefusal::Unproven].inc();
                // Waiting for the aborted task makes sure that its socket is closed.
                let _ = oldest.await;
            }
            unproven.push_back(tokio::spawn(self.clone().authenticate(socket, caller)));
        }
    }

    async fn authenticate(self: Arc<Self>, socket: TcpStream, caller: SocketAddr) {
        let (Some(member_list), metrics) = (self.peers.last_member_list(), &self.peers.metrics) else {
            return;
        };
        let proven = async {
            tcp::tune(&socket, KEEPALIVE)?;
            let mut peer = BufferedConn::new(socket, &[], metrics.byte_counters());
            protocol::receive(&mut peer, &member_list.secret, member_list.own).await.map(|()| peer)
        };
        match timeout(HANDSHAKE_TIMEOUT, proven)
            .await
            .unwrap_or_else(|late| Err(io::Error::from(late).into()))
        {
            Ok(mut peer) => {
                tokio::spawn(async move {
                    if let Err(error) = self.serve_requests(&mut peer).await {
                        debug!(%caller, %error, "another gateway's request broke off");
                    }
                });
            }
            Err(error) => {
                metrics.refusals[PeerRefusal::Unproven].inc();
                debug!(%caller, %error, "refused a caller on the cluster's port");
            }
        }
    }

    async fn serve_requests(&self, member: &mut BufferedConn) -> io::Result<()> {
        let Ok(_permit) = self.permits.try_acquire() else {
            self.peers.metrics.refusals[PeerRefusal::Busy].inc();
            return Ok(());
        };
        while member.has_more().await? && self.peers.receives_purges() {
            match protocol::read(member).await? {
                PeerRequest::Fetch { source, may_dial } => return self.fetch(member, source, may_dial).await,
                PeerRequest::Put(meta) => self.peers.receive(member, meta).await?,
                PeerRequest::Verify(key) => self.peers.store.recheck(key).await,
            }
        }
        Ok(())
    }

    async fn fetch(&self, member: &mut BufferedConn, source: SocketAddr, wants_dial: bool) -> io::Result<()> {
        let may_dial = wants_dial && self.origins.include(source);
        if wants_dial && !may_dial {
            self.peers.metrics.refusals[PeerRefusal::Origin].inc();
        }
        let byte_counters = self.outside.clone();
        let dial = move || {
            let byte_counters = byte_counters.clone();
            Box::pin(async move {
                if !may_dial {
                    return Err(io::ErrorKind::PermissionDenied.into());
                }
                let socket = timeout(DIAL_TIMEOUT, TcpStream::connect(source)).await??;
                tcp::tune(&socket, KEEPALIVE)?;
                Ok((BufferedConn::new(socket, &[], byte_counters), source))
            }) as _
        };
        let source = OriginConn::new(source, None, Box::new(dial));
        let client = MemberClient { limiter: &self.downloads.limiter };
        let scope = if may_dial { Scope::StoreOrSource } else { Scope::StoreOnly };
        self.peers
            .serve_member(Responder::new(&self.downloads, &client, member, source, &self.outside), scope)
            .await
    }
}

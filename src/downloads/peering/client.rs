//! Answers a request from another gateway's store, or through that gateway.

use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hitgate_core::downloads::Outcome;
use hitgate_core::downloads::catalog::ObjectKey;
use hitgate_core::downloads::http::{Content, Reply, Resource, Validators};
use hitgate_wire::Sha1;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::warn;

use super::metrics::PeerResult;
use super::protocol::{self, COPY_LIMIT, PeerRequest, ResponseHeader};
use super::session::{PeerSession, RunReader};
use super::{DISTRUST_PERIOD, PeerCache};
use crate::downloads::body::{Body, Check};
use crate::downloads::buffered_conn::BufferedConn;
use crate::downloads::responder::{Download, Next, Responder};
use crate::downloads::store::{Fetch, StoreReader, StoreWriter};

/// The servent has no reply yet while a copy is on its way.
const COPY_TIMEOUT: Duration = Duration::from_secs(5);
/// What `ctl watch` shows for these requests.
const REASON: &str = "from_another_gateway";

/// What a member has answered.
enum PeerReply {
    /// The whole file is in the store by now, and has matched its hash.
    Copied(StoreReader),
    /// The reply has no body.
    HeadOnly(Relayed),
    Body(Relayed, Content),
}

struct Relayed {
    head: Bytes,
    outcome: Outcome,
    checksum: Option<[u8; 20]>,
}

impl Responder<'_> {
    /// Gives `fetch` back if the source has to be asked.
    pub(in crate::downloads) async fn ask_members(
        &mut self,
        peers: &Arc<PeerCache>,
        download: Download<'_>,
        fetch: Fetch,
        has_stale_copy: bool,
    ) -> io::Result<ControlFlow<Next, Fetch>> {
        let (source, request) = (self.source.address, download.request);
        let key = ObjectKey::of(source, download.resource);
        let mut route = peers.route(key, self.client.is_forwarding());
        if route.is_home && has_stale_copy {
            route.members.clear();
        }
        let spread_at = peers.purges.lock().spread_at(Instant::now(), key);
        if let Some(spread_at) = spread_at.filter(|_| !route.members.is_empty()) {
            sleep_until(spread_at).await;
        }
        let peer_request = PeerRequest::Fetch { source, may_dial: !route.is_home && !request.is_head };
        let for_origin = request.for_origin(&self.downloads.rewriter, "");
        for member in route.members {
            let kept = self
                .peer_session
                .take()
                .filter(|kept| (kept.member, &kept.request) == (member, &peer_request));
            let asked = async {
                let mut peer_session = peers.send_request(kept, member, &peer_request, &for_origin).await?;
                io::Result::Ok(
                    peers
                        .read_reply(&mut peer_session, source, download)
                        .await?
                        .map(|read_reply| (peer_session, read_reply)),
                )
            };
            let asked = self.conn.unless_gone(async { Ok(asked.await) }).await?;
            let (peer_session, read_reply) = match asked {
                Ok(Some(answered)) => answered,
                Ok(None) => {
                    peers.metrics.requests[PeerResult::Declined].inc();
                    continue;
                }
                Err(error) => {
                    peers.metrics.requests[PeerResult::Failed].inc();
                    peers.report_if_wrong(member, key, &error);
                    continue;
                }
            };
            peers.metrics.requests[PeerResult::Answered].inc();
            self.peer_session = Some(peer_session);
            match read_reply {
                PeerReply::Copied(reader) => {
                    drop(fetch);
                    self.client.record(self.source.address, request, Outcome::Hit, REASON);
                    self.serve(download, reader, Outcome::Hit).await?;
                }
                PeerReply::HeadOnly(relayed) => {
                    drop(fetch);
                    self.relay_head(download, &relayed).await?;
                }
                PeerReply::Body(relayed, content) => {
                    let name = Some(fetch).filter(|_| route.is_home && matches!(key, ObjectKey::Name(_)));
                    self.relay_body(peers, download, &relayed, &content, name)
                        .await
                        .inspect_err(|error| peers.report_if_wrong(member, key, error))?;
                }
            }
            return Ok(ControlFlow::Break(download.next()));
        }
        Ok(ControlFlow::Continue(fetch))
    }

    async fn relay_head(&mut self, download: Download<'_>, relayed: &Relayed) -> io::Result<()> {
        let Relayed { outcome, checksum, .. } = *relayed;
        self.client.record(self.source.address, download.request, outcome, REASON);
        let head = self.client.relayed_head(ResponseHeader::Reply { outcome, checksum }, &relayed.head);
        self.conn.send(&head).await
    }

    /// `name` is given if this gateway has become the name's home. Other gateways keep only files that have a hash.
    async fn relay_body(
        &mut self,
        peers: &PeerCache,
        download: Download<'_>,
        relayed: &Relayed,
        content: &Content,
        name: Option<Fetch>,
    ) -> io::Result<()> {
        let is_whole = content.span == (0..content.size);
        let name = name.filter(|_| is_whole);
        let keeps_name = name.is_some();
        let writer = match name {
            Some(fetch) => fetch.take_over(content),
            None => peers.store.admit_copy(content),
        };
        let check = if is_whole {
            content.hash.or(relayed.checksum.map(Sha1)).map(Check::of_whole)
        } else {
            content.hash.map(|_| Check::Range)
        };
        let (file, mut body) =
            (writer.as_ref().map(StoreWriter::file), Body { check, ..Body::of(content, &peers.store) });
        let passed = async {
            self.relay_head(download, relayed).await?;
            self.stream_from_member(peers, relayed.outcome, &mut body, writer).await?;
            self.resume(download, &mut body).await
        };
        passed.await.inspect_err(|error| {
            if let Some(file) = file.filter(|_| keeps_name || error.kind() == Check::FAILED) {
                peers.store.discard(file);
            }
        })
    }

    /// Leaves the rest of `body` owed if the member fails.
    async fn stream_from_member(
        &mut self,
        peers: &PeerCache,
        outcome: Outcome,
        body: &mut Body,
        mut writer: Option<StoreWriter>,
    ) -> io::Result<()> {
        let Some(mut peer_session) = self.peer_session.take() else { return Ok(()) };
        let mut runs = RunReader::START;
        while !body.rest.is_empty() {
            let left = body.rest.end - body.rest.start;
            let piece = async {
                peers.via_source(peer_session.member, runs.run_begun(&mut peer_session.peer)).await?;
                let piece = runs.piece(&mut peer_session.peer, left).await;
                piece.inspect_err(|error| peers.back_off_if_slow(peer_session.member, error))
            };
            let Ok(piece) = self.conn.unless_gone(async { Ok(piece.await) }).await? else {
                peers.metrics.broken_transfers.inc();
                return Ok(());
            };
            body.pass(piece, &mut writer, self.recipient(outcome)).await?;
        }
        self.peer_session = Some(peer_session);
        Ok(())
    }
}

impl PeerCache {
    /// Sends `request`, on the `kept` connection if there is one.
    async fn send_request(
        &self,
        kept: Option<PeerSession>,
        member: SocketAddr,
        peer_request: &PeerRequest,
        request: &[u8],
    ) -> io::Result<PeerSession> {
        let (mut peer_session, opening) = match kept {
            Some(peer_session) => (peer_session, Vec::new()),
            None => (
                PeerSession { member, request: peer_request.clone(), peer: self.call(member).await? },
                protocol::encode(peer_request),
            ),
        };
        self.via_source(member, peer_session.peer.send(&[&opening, request].concat())).await?;
        Ok(peer_session)
    }

    /// `None` if the member cannot help.
    async fn read_reply(
        &self,
        PeerSession { member, peer, .. }: &mut PeerSession,
        source: SocketAddr,
        Download { request, resource, wanted, .. }: Download<'_>,
    ) -> io::Result<Option<PeerReply>> {
        if !self.via_source(*member, peer.has_more()).await? {
            return Ok(None);
        }
        let replied = async {
            match (protocol::read(peer).await?, resource) {
                (ResponseHeader::Copy { size: size @ 1..=COPY_LIMIT }, Resource::Hash(hash)) => {
                    self.copy(peer, size, hash).await?;
                    Ok(self.store.held(source, resource, wanted).await.map(PeerReply::Copied))
                }
                (ResponseHeader::Copy { .. }, _) => Err(io::ErrorKind::Unsupported.into()),
                (ResponseHeader::Reply { outcome, checksum }, _) => {
                    let Some((head, raw)) = peer.head(Reply::could_begin_with).await? else {
                        return Ok(None);
                    };
                    let relayed = Relayed { head: raw, outcome, checksum };
                    let Some(reply) = Reply::parse(head) else { return Ok(None) };
                    if request.is_head || reply.status == 416 {
                        return Ok(Some(PeerReply::HeadOnly(relayed)));
                    }
                    Ok(reply.content(resource, wanted).map(|content| PeerReply::Body(relayed, content)))
                }
            }
        };
        let replied = async { timeout(COPY_TIMEOUT, replied).await? }.await;
        replied.inspect_err(|error| self.back_off_if_slow(*member, error))
    }

    async fn copy(&self, from: &mut BufferedConn, size: u64, hash: Sha1) -> io::Result<()> {
        let content = Content {
            span: 0..size,
            size,
            hash: Some(hash),
            validators: Validators::default(),
            stated_ttr: None,
            is_partial_source: false,
        };
        let writer = self.store.admit_copy(&content).ok_or(io::ErrorKind::StorageFull)?;
        let file = writer.file();
        self.receive_file(from, size, hash, writer).await?;
        self.store.wait_for_hash_check(file).await;
        Ok(())
    }

    fn back_off_if_slow(&self, member: SocketAddr, error: &io::Error) {
        if error.kind() == io::ErrorKind::TimedOut {
            self.back_off(member);
        }
    }

    /// The member may only have passed on what a source sent, so it stays in use for other files.
    fn report_if_wrong(self: &Arc<Self>, member: SocketAddr, key: ObjectKey, error: &io::Error) {
        if error.kind() != Check::FAILED {
            return;
        }
        self.metrics.hash_failures.inc();
        self.distrusted_until.lock().put(key, Instant::now() + DISTRUST_PERIOD);
        if self.warnings.is_due() {
            warn!("a file from the gateway at {member} did not match its SHA-1, and is asked of its source");
        }
        let peers = self.clone();
        self.try_spawn(async move {
            if let Ok(mut peer) = peers.call(member).await {
                // If this request is lost, the next gateway that gets the wrong bytes sends another.
                let _ = peer.send(&protocol::encode(&PeerRequest::Verify(key))).await;
            }
        });
    }
}

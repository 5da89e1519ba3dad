//! A connection to another gateway, and how long that is waited for.
//!
//! A member has to keep a pace with the bytes that it has at hand. While it waits for a source it is silent,
//! and is called anew, to tell a slow source from a frozen member.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, Bytes};
use hitgate_wire::Sha1;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::PeerCache;
use super::protocol::{self, PeerRequest};
use crate::downloads::body::Check;
use crate::downloads::buffered_conn::BufferedConn;
use crate::downloads::store::StoreWriter;
use crate::sys::tcp;

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_AFTER: Duration = Duration::from_secs(2);
pub(super) const KEEPALIVE: Duration = Duration::from_secs(30);
/// Servents give a source about a minute.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(20);

/// Kept between a servent's requests, and with it the home's connection to the source.
pub(in crate::downloads) struct PeerSession {
    pub(super) member: SocketAddr,
    pub(super) request: PeerRequest,
    pub(super) peer: BufferedConn,
}

/// A body from another gateway, which comes in runs.
pub(super) struct RunReader {
    left_of_run: u64,
    /// How much longer the sender may keep its receiver waiting.
    credit: Duration,
}

impl RunReader {
    pub(super) const START: Self = Self { left_of_run: 0, credit: Duration::from_secs(3) };
    const MIN_BYTES_PER_SECOND: f64 = 128e3;

    /// Waits until the sender has bytes at hand.
    pub(super) async fn run_begun(&mut self, from: &mut BufferedConn) -> io::Result<()> {
        if self.left_of_run == 0 {
            self.left_of_run = from.exactly(8).await?.get_u64();
        }
        if self.left_of_run == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    pub(super) async fn piece(&mut self, from: &mut BufferedConn, most: u64) -> io::Result<Bytes> {
        let (began, credit) = (Instant::now(), self.credit);
        let piece = async {
            self.run_begun(from).await?;
            from.piece(most.min(self.left_of_run)).await
        };
        let piece = timeout(credit, piece).await??;
        let earned = Duration::from_secs_f64(piece.len() as f64 / Self::MIN_BYTES_PER_SECOND);
        self.credit = Self::START.credit.min(credit.saturating_sub(began.elapsed()) + earned);
        self.left_of_run -= piece.len() as u64;
        Ok(piece)
    }
}

/// Keep-alive frees what a machine held that has lost its power.
impl PeerCache {
    /// A connection on which both sides have proved the secret.
    pub(super) async fn call(&self, member: SocketAddr) -> io::Result<BufferedConn> {
        let member_list = self.last_member_list().ok_or(io::ErrorKind::NotConnected)?;
        let called = async {
            let socket = TcpStream::connect(member).await?;
            tcp::tune(&socket, KEEPALIVE)?;
            let mut peer = BufferedConn::new(socket, &[], self.metrics.byte_counters());
            protocol::introduce(&mut peer, &member_list.secret, member).await.map(|()| peer)
        };
        let error = match timeout(HANDSHAKE_TIMEOUT, called).await {
            Ok(Ok(peer)) => return Ok(peer),
            Ok(Err(error)) => io::Error::other(error),
            Err(late) => {
                self.back_off(member);
                late.into()
            }
        };
        if self.warnings.is_due() {
            warn!("downloads go on without the gateway at {member}: {error}");
        }
        Err(error)
    }

    /// Waits for `work` for as long as `member` answers calls.
    pub(super) async fn while_alive<T>(
        &self,
        member: SocketAddr,
        work: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        let death = async {
            loop {
                sleep(PROBE_AFTER).await;
                Box::pin(self.call(member)).await?;
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            error = death => error,
        }
    }

    /// Waits for what `member` has to get from a source.
    pub(super) async fn via_source<T>(
        &self,
        member: SocketAddr,
        work: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        timeout(SOURCE_TIMEOUT, self.while_alive(member, work)).await?
    }

    /// Reads a whole file into the store, which keeps none of it if it is wrong.
    pub(super) async fn receive_file(
        &self,
        from: &mut BufferedConn,
        size: u64,
        expected: Sha1,
        mut writer: StoreWriter,
    ) -> io::Result<()> {
        let (mut left, mut runs, mut check) = (size, RunReader::START, Check::of_whole(expected));
        let file = writer.file();
        while left > 0 {
            let piece = runs.piece(from, left).await.inspect_err(|_| self.store.discard(file))?;
            left -= piece.len() as u64;
            check.take(&piece, left == 0).inspect_err(|_| self.store.discard(file))?;
            writer = writer.write(piece).await.ok_or(io::ErrorKind::StorageFull)?;
        }
        Ok(())
    }
}

//! Drives one link between its two sockets.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, Sleep, sleep};
use tracing::debug;

use super::Shared;
use super::figures::Failure;
use crate::cache::Letter;
use crate::link::{Fault, Link, PerSide, Probe, Side};
use crate::time::Time;
use crate::wire::Invalidation;

/// After one side broke off, the other gets this long to take what was sent before,
const DELIVERY_GRACE: Duration = Duration::from_secs(60);
/// and then this long to hang up. Closing on its unread bytes would reset it, and lose ours.
const HANG_UP_GRACE: Duration = Duration::from_secs(2);

const TURNS_PER_POLL: usize = 8;
/// The most slices that Linux takes in one write.
const IOV_MAX: usize = 1024;

/// `opening` has been read from the inside socket already.
pub(super) async fn relay(
    shared: &Shared,
    sockets: PerSide<TcpStream>,
    ends: PerSide<SocketAddr>,
    opening: Bytes,
) {
    let (id, mailbox) = shared.post.open_mailbox();
    let mut relay = Relay {
        shared,
        link: Link::new(shared.gateway.clone(), id, ends, Side::Inside),
        sockets,
        mailbox,
        shut_down: PerSide::default(),
        broken: None,
        deadline: pin!(sleep(shared.links.handshake_timeout)),
    };
    relay.link.receive(shared.clock.now(), Side::Inside, opening);
    poll_fn(|cx| relay.poll(cx)).await;
    debug!(kind = relay.link.kind().map(<&str>::from), "closed");
    shared.post.close_mailbox(id);
    shared.post.send(relay.link.close(shared.clock.now()));
}

struct Relay<'a> {
    shared: &'a Shared,
    link: Link,
    sockets: PerSide<TcpStream>,
    mailbox: Receiver<Letter>,
    shut_down: PerSide<bool>,
    /// The first side that failed.
    broken: Option<Side>,
    /// Counts during the handshake, and after a side failed.
    deadline: Pin<&'a mut Sleep>,
}

impl Relay<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for _ in 0..TURNS_PER_POLL {
            let may_go_on = self.turn(cx);
            if self.shut_down.inside && self.shut_down.outside || self.is_overdue(cx) {
                return Poll::Ready(());
            }
            if !may_go_on {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// One read and one write for each side. False once everything waits for a wake-up.
    fn turn(&mut self, cx: &mut Context<'_>) -> bool {
        let now = self.shared.clock.now();
        let mut progressed = self.link.is_ready();
        while let Poll::Ready(Some(letter)) = self.mailbox.poll_recv(cx) {
            self.link.deliver(now, letter, &mut self.shared);
            progressed = true;
        }
        for from in Side::BOTH {
            progressed |= self.link.wants_input(from) && self.read(cx, now, from).is_ready();
        }
        if progressed {
            if let Err((side, fault)) = self.link.advance(now, &mut self.shared) {
                self.link.receive_end(side);
                self.break_off(side, Failure::from(fault));
            }
            self.shared.post.send(self.link.take_mail());
        }
        for to in Side::BOTH {
            progressed |= !self.shut_down[to] && self.write(cx, to).is_ready();
        }
        self.link.note_stall(now);
        progressed
    }

    fn read(&mut self, cx: &mut Context<'_>, now: Time, from: Side) -> Poll<()> {
        match ready!(poll_read(&mut self.sockets[from], cx)) {
            Ok(bytes) if bytes.is_empty() => self.link.receive_end(from),
            Ok(bytes) => self.link.receive(now, from, bytes),
            Err(error) => {
                self.link.receive_end(from);
                self.break_off(from, Failure::from(error));
            }
        }
        Poll::Ready(())
    }

    fn write(&mut self, cx: &mut Context<'_>, to: Side) -> Poll<()> {
        let socket = Pin::new(&mut self.sockets[to]);
        if self.link.is_finished(to) {
            // A failure means that the peer is gone, which the next read will say.
            let _ = ready!(socket.poll_shutdown(cx));
            self.shut_down[to] = true;
            self.shorten_deadline();
            return Poll::Ready(());
        }
        match ready!(poll_write(socket, cx, self.link.output(to))) {
            Ok(len) => self.link.wrote(to, len),
            // What this side sent before it failed is still to be read.
            Err(error) => self.break_off(to, Failure::from(error)),
        }
        Poll::Ready(())
    }

    fn break_off(&mut self, side: Side, failure: Failure) {
        self.link.discard_output(side);
        if failure == Failure::PeerVanished {
            self.link.note_vanished(side);
        }
        if self.broken.is_none() {
            self.shared.fail(failure);
            self.broken = Some(side);
            self.deadline.as_mut().reset(Instant::now() + DELIVERY_GRACE);
            self.shorten_deadline();
        }
    }

    fn shorten_deadline(&mut self) {
        if self.broken.is_some_and(|side| self.shut_down[side.other()]) {
            self.deadline.as_mut().reset(Instant::now() + HANG_UP_GRACE);
        }
    }

    fn is_overdue(&mut self, cx: &mut Context<'_>) -> bool {
        let is_negotiating = self.link.kind().is_none();
        let is_overdue =
            (is_negotiating || self.broken.is_some()) && self.deadline.as_mut().poll(cx).is_ready();
        if is_overdue && self.broken.is_none() {
            self.shared.fail(Failure::HandshakeTimeout);
        }
        is_overdue
    }
}

/// Reads into a buffer that all links of this thread share, so that an idle link holds none.
fn poll_read(socket: &mut TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
    const READ_SIZE: usize = 64 << 10;
    thread_local!(static BUFFER: RefCell<BytesMut> = RefCell::default());
    BUFFER.with_borrow_mut(|buffer| {
        if !buffer.try_reclaim(READ_SIZE) && buffer.capacity() < READ_SIZE / 4 {
            *buffer = BytesMut::with_capacity(READ_SIZE);
        }
        ready!(pin!(socket.read_buf(buffer)).poll(cx))?;
        Poll::Ready(Ok(buffer.split().freeze()))
    })
}

/// Pending, with no wake-up to come, if there is nothing to write.
fn poll_write<'a>(
    socket: Pin<&mut TcpStream>,
    cx: &mut Context<'_>,
    mut chunks: impl ExactSizeIterator<Item = &'a [u8]>,
) -> Poll<io::Result<usize>> {
    if chunks.len() > 1 {
        return socket.poll_write_vectored(cx, &chunks.take(IOV_MAX).map(IoSlice::new).collect::<Vec<_>>());
    }
    chunks.next().map_or(Poll::Pending, |only| socket.poll_write(cx, only))
}

impl Probe for &Shared {
    fn invalidated(&mut self, notice: &Invalidation<'_>) {
        self.downloads.iter().for_each(|downloads| downloads.purge(notice));
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Oversized(_) => Self::OversizedFrame,
            Fault::BrokenDeflate => Self::BrokenDeflate,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::PeerReset,
            _ => Self::PeerVanished,
        }
    }
}

//! Finds and destroys TCP sockets that are in TIME_WAIT, by the kernel's `sock_diag` interface.

use std::io;
use std::net::{IpAddr, SocketAddr};

use rustix::net::netlink::SOCK_DIAG;

use super::netlink::{self, ACK, DUMP, Message};

// The numbers are those of linux/sock_diag.h and net/tcp_states.h.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;
const TCP_TIME_WAIT: u8 = 6;

/// The kernel's `inet_diag_sockid`: two ports, two addresses of 16 bytes, an interface and a cookie.
type SocketId = [u8; 48];

/// The cookie in its id keeps it apart from any later socket with the same addresses and ports.
pub(crate) struct TimeWaitSocket {
    family: u8,
    id: SocketId,
}

impl TimeWaitSocket {
    pub(crate) fn find(local: SocketAddr, peer: SocketAddr) -> io::Result<Option<Self>> {
        const ANY_COOKIE: [u8; 8] = [0xFF; 8];
        let mut id = [0; 48];
        id[..2].copy_from_slice(&local.port().to_be_bytes());
        id[2..4].copy_from_slice(&peer.port().to_be_bytes());
        for (at, end) in [(4, local), (20, peer)] {
            match end.ip() {
                IpAddr::V4(address) => id[at..at + 4].copy_from_slice(&address.octets()),
                IpAddr::V6(address) => id[at..at + 16].copy_from_slice(&address.octets()),
            }
        }
        id[40..].copy_from_slice(&ANY_COOKIE);
        let family = if local.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        Ok(request(SOCK_DIAG_BY_FAMILY, 0, family as u8, &id)?.pop())
    }

    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let mut sockets = Vec::new();
        for family in [libc::AF_INET, libc::AF_INET6] {
            sockets.extend(request(SOCK_DIAG_BY_FAMILY, DUMP, family as u8, &[0; 48])?);
        }
        Ok(sockets)
    }

    /// The local address and the peer's.
    pub(crate) fn addresses(&self) -> [IpAddr; 2] {
        [4, 20].map(|at| {
            if i32::from(self.family) == libc::AF_INET {
                IpAddr::from(std::array::from_fn::<u8, 4, _>(|byte| self.id[at + byte]))
            } else {
                IpAddr::from(std::array::from_fn::<u8, 16, _>(|byte| self.id[at + byte]))
            }
        })
    }

    /// Sends no packet.
    pub(crate) fn destroy(self) -> io::Result<()> {
        request(SOCK_DESTROY, ACK, self.family, &self.id).map(drop)
    }

    fn parse(message: Message<'_>) -> Option<Self> {
        let [family, state, ..] = message.head;
        let id = *message.attributes.0.first_chunk()?;
        (message.kind == SOCK_DIAG_BY_FAMILY && state == TCP_TIME_WAIT).then_some(Self { family, id })
    }
}

/// Sends an `inet_diag_req_v2`, and returns those sockets of the reply that are in TIME_WAIT.
fn request(kind: u16, flags: u16, family: u8, id: &SocketId) -> io::Result<Vec<TimeWaitSocket>> {
    let states = 1_u32 << TCP_TIME_WAIT;
    let body = [&[family, libc::IPPROTO_TCP as u8, 0, 0][..], &states.to_ne_bytes(), id].concat();
    match netlink::exchange(&netlink::open(SOCK_DIAG)?, &netlink::message(kind, flags, &body)) {
        Ok(replies) => Ok(netlink::messages(&replies).filter_map(TimeWaitSocket::parse).collect()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

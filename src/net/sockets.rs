//! Every socket option that interception needs.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::settings::{Family, InterceptSettings, Mode};

/// TPROXY hands connections to loopback, and REDIRECT to the address of the interface they came by.
pub(super) fn listen_address(settings: &InterceptSettings, family: Family) -> SocketAddr {
    let address: IpAddr = match (settings.mode, family) {
        (Mode::Tproxy | Mode::Takeover, Family::V4) => Ipv4Addr::LOCALHOST.into(),
        (Mode::Tproxy | Mode::Takeover, Family::V6) => Ipv6Addr::LOCALHOST.into(),
        (Mode::Redirect, Family::V4) => Ipv4Addr::UNSPECIFIED.into(),
        (Mode::Redirect, Family::V6) => Ipv6Addr::UNSPECIFIED.into(),
    };
    (address, settings.listen_port).into()
}

/// Transparent in both modes, because the rules use `tproxy` to see whether anyone listens.
pub(super) fn listen(address: SocketAddr, max_segment: Option<u32>) -> io::Result<TcpListener> {
    let socket = transparent(address.ip())?;
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    limit_segments(&socket, max_segment)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// Where the servent meant to go; `None` if it dialled the listener itself.
pub(super) fn destination(accepted: &TcpStream, settings: &InterceptSettings) -> Option<SocketAddr> {
    let local = accepted.local_addr().ok()?;
    let socket = SockRef::from(accepted);
    let destination = match settings.mode {
        Mode::Tproxy | Mode::Takeover => local,
        Mode::Redirect if local.is_ipv4() => socket.original_dst_v4().ok()?.as_socket()?,
        Mode::Redirect => socket.original_dst_v6().ok()?.as_socket()?,
    };
    (destination.port() != settings.listen_port).then_some(destination)
}

pub(super) async fn dial(
    mode: Mode,
    servent: SocketAddr,
    destination: SocketAddr,
    max_segment: Option<u32>,
) -> io::Result<TcpStream> {
    let connect = async |socket: TcpSocket| {
        limit_segments(&socket, max_segment)?;
        socket.connect(destination).await
    };
    if mode == Mode::Redirect {
        return connect(plain(destination.ip())?).await;
    }
    for port in spare_ports().take(8).filter(|&port| port != servent.port()) {
        match async { connect(bound_to((servent.ip(), port).into())?).await }.await {
            Err(error)
                if matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::AddrNotAvailable) => {}
            dialled => return dialled,
        }
    }
    connect(bind_spoofed_ephemeral(servent)?).await
}

/// If a servent picked a port that is in use in its name for the same neighbour, its connection
/// would time out. Linux, Windows and macOS pick none of these.
fn spare_ports() -> impl Iterator<Item = u16> {
    const PORTS: Range<u16> = 16_384..32_768;
    let random = RandomState::new();
    (0_u32..).map(move |turn| PORTS.start + random.hash_one(turn) as u16 % (PORTS.end - PORTS.start))
}

fn bound_to(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = transparent(address.ip())?;
    // Without this, the socket would keep a server on the gateway from listening on this port.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn limit_segments(socket: &TcpSocket, max_segment: Option<u32>) -> io::Result<()> {
    max_segment.map_or(Ok(()), |len| SockRef::from(socket).set_tcp_mss(len))
}

/// Ends a connection the way a refusing host would.
pub(super) fn reset(stream: TcpStream) {
    // If this fails, the peer sees an ordinary close.
    let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
}

/// Borrows the servent's address but not its port, which conntrack knows as the inside connection.
fn bind_spoofed_ephemeral(servent: SocketAddr) -> io::Result<TcpSocket> {
    let bound = || {
        let socket = transparent(servent.ip())?;
        socket.bind((servent.ip(), 0).into())?;
        io::Result::Ok(socket)
    };
    let first = bound()?;
    // The first is still bound while the second gets its port, so the two differ.
    if first.local_addr()?.port() == servent.port() { bound() } else { Ok(first) }
}

fn transparent(address: IpAddr) -> io::Result<TcpSocket> {
    let socket = plain(address)?;
    match address {
        IpAddr::V4(_) => SockRef::from(&socket).set_ip_transparent_v4(true)?,
        IpAddr::V6(_) => SockRef::from(&socket).set_ip_transparent_v6(true)?,
    }
    Ok(socket)
}

fn plain(address: IpAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}

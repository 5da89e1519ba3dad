//! Asks the kernel how it would reach an address. No packet is sent.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// A socket that knows the way to `far`.
pub(crate) fn probe(far: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if far.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((any, 0))?;
    probe.connect(far).map(|()| probe)
}

pub(crate) fn own_address_toward(far: SocketAddr) -> io::Result<IpAddr> {
    Ok(probe(far)?.local_addr()?.ip())
}

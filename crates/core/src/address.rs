//! One form for the addresses of both families, for keys and stored records.

use std::net::{IpAddr, Ipv6Addr};

/// An IPv4 address is mapped into IPv6. [`Ipv6Addr::to_canonical`] undoes that.
pub fn to_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

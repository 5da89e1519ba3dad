//! Reads the counters and sets of hitgate's table over netlink, which is too frequent a job for `nft`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::netlink::NETFILTER;

use crate::net::settings::Family;
use crate::sys::netlink::{self, Attributes, DUMP, NESTED, Request, attribute};

// The numbers are those of linux/netfilter/nf_tables.h.
const NFT_MSG_GETSETELEM: u16 = 0x0A0D;
const NFT_MSG_GETOBJ: u16 = 0x0A13;
const NFTA_TABLE: u16 = 1;
const NFTA_NAME: u16 = 2;
const NFTA_OBJ_TYPE: u16 = 3;
const NFTA_OBJ_DATA: u16 = 4;
const NFT_OBJECT_COUNTER: u32 = 1;
const NFTA_COUNTER_BYTES: u16 = 1;
const NFTA_COUNTER_PACKETS: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_DATA: u16 = 2;
const NFTA_SET_ELEM_EXPIRATION: u16 = 5;
const NFTA_DATA_VALUE: u16 = 1;

/// Each method gives `None` for what is not there, as when the table has been flushed.
pub(in crate::net) struct TableReader(Mutex<OwnedFd>);

/// The source and destination of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::net) struct Flow {
    pub(in crate::net) from: SocketAddr,
    pub(in crate::net) to: SocketAddr,
}

#[derive(Clone, Copy)]
pub(in crate::net) struct Count {
    pub(in crate::net) packets: u64,
    pub(in crate::net) bytes: u64,
}

impl TableReader {
    pub(in crate::net) fn open() -> io::Result<Self> {
        Ok(Self(Mutex::new(netlink::open(NETFILTER)?)))
    }

    pub(in crate::net) fn counter(&self, name: &str, family: Family) -> Option<Count> {
        let kind = attribute(NFTA_OBJ_TYPE, &NFT_OBJECT_COUNTER.to_be_bytes());
        let reply = self.ask(NFT_MSG_GETOBJ, 0, name, family, &kind)?;
        let data = netlink::messages(&reply).next()?.attributes.nested(NFTA_OBJ_DATA)?;
        Some(Count { packets: data.number(NFTA_COUNTER_PACKETS)?, bytes: data.number(NFTA_COUNTER_BYTES)? })
    }

    /// The packet mark that the site gave to the SYN of a diverted connection.
    pub(in crate::net) fn site_mark(&self, family: Family, sequence_number: u32) -> Option<u32> {
        let reply = self.element("marks", family, &sequence_number.to_be_bytes())?;
        let value = elements(&reply).next()?.nested(NFTA_SET_ELEM_DATA)?.get(NFTA_DATA_VALUE)?;
        Some(u32::from_ne_bytes(value.try_into().ok()?))
    }

    /// For how much longer the rules hold back the packets of a connection that they offered for takeover.
    pub(in crate::net) fn hold_left(&self, flow: Flow) -> Option<Duration> {
        let reply = self.element(
            "held",
            Family::of(flow.from.ip()),
            &[spell_end(flow.from), spell_end(flow.to)].concat(),
        )?;
        elements(&reply).next()?.number(NFTA_SET_ELEM_EXPIRATION).map(Duration::from_millis)
    }

    /// A connection that went direct and was answered, while the daemon's own dials were not.
    pub(in crate::net) fn answered_directly(&self, family: Family) -> Option<Flow> {
        let reply = self.ask(NFT_MSG_GETSETELEM, DUMP, "answered", family, &[])?;
        let key = elements(&reply).next()?.nested(NFTA_SET_ELEM_KEY)?.get(NFTA_DATA_VALUE)?;
        let (from, to) = key.split_at(key.len() / 2);
        Some(Flow { from: parse_end(from)?, to: parse_end(to)? })
    }

    fn element(&self, set: &str, family: Family, key: &[u8]) -> Option<Vec<u8>> {
        let value = attribute(NFTA_DATA_VALUE, key);
        let element = attribute(NFTA_LIST_ELEM | NESTED, &attribute(NFTA_SET_ELEM_KEY | NESTED, &value));
        let list = attribute(NFTA_SET_ELEM_LIST_ELEMENTS | NESTED, &element);
        self.ask(NFT_MSG_GETSETELEM, 0, set, family, &list)
    }

    fn ask(&self, kind: u16, flags: u16, name: &str, family: Family, rest: &[u8]) -> Option<Vec<u8>> {
        let name = attribute(NFTA_NAME, format!("{name}{}\0", family.version()).as_bytes());
        let attributes = [&attribute(NFTA_TABLE, b"hitgate\0"), &name, rest].concat();
        Request { kind, flags, family: libc::NFPROTO_INET as u8, resource: 0, attributes }
            .exchange(&self.0.lock())
            .ok()
    }
}

impl Flow {
    pub(in crate::net) fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}

fn elements(reply: &[u8]) -> impl Iterator<Item = Attributes<'_>> {
    let lists =
        netlink::messages(reply).filter_map(|message| message.attributes.nested(NFTA_SET_ELEM_LIST_ELEMENTS));
    lists.flatten().map(|(_, element)| Attributes(element))
}

/// Each part of a concatenated key is padded to four bytes.
fn spell_end(end: SocketAddr) -> Vec<u8> {
    let address = match end.ip() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    [&address[..], &end.port().to_be_bytes(), &[0; 2]].concat()
}

fn parse_end(bytes: &[u8]) -> Option<SocketAddr> {
    let (address, &[high, low, _, _]) = bytes.split_last_chunk()?;
    let address =
        <[u8; 4]>::try_from(address).map(IpAddr::from).or(<[u8; 16]>::try_from(address).map(IpAddr::from));
    Some((address.ok()?, u16::from_be_bytes([high, low])).into())
}

//! gtk-gnutella's check of a hit with hops 0, which claims to be from the neighbour itself.

use std::net::IpAddr;

use hitgate_wire::{Hit, ServentId};

/// A strike is never forgiven.
pub(crate) const STRIKES_FOR_A_BAN: u32 = 5;

/// Who a neighbour is, and how often its hits have said otherwise.
pub(super) struct Identity {
    pub(super) address: IpAddr,
    /// From its first hit with the right address.
    signature: Option<Signature>,
    strikes: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Signature {
    servent: ServentId,
    vendor: Option<[u8; 4]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Finding {
    Genuine,
    Strike,
    Ban,
}

impl Identity {
    pub(super) fn new(address: IpAddr) -> Self {
        Self { address, signature: None, strikes: 0 }
    }

    pub(super) fn check(&mut self, hit: &Hit<'_>) -> Finding {
        let stated = Signature { servent: hit.servent, vendor: hit.trailer.0.first_chunk().copied() };
        if self.address == *hit.source.ip() && *self.signature.get_or_insert(stated) == stated {
            return Finding::Genuine;
        }
        self.strikes += 1;
        if self.strikes < STRIKES_FOR_A_BAN { Finding::Strike } else { Finding::Ban }
    }
}

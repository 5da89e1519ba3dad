//! WCCP v2's messages. What parses encodes again to the same bytes, unknown components included.

use std::net::Ipv4Addr;

use super::Password;
use super::element::{
    Assignment, AssignmentKey, Element, Identity, MaskSet, RouterId, Service, Tagged, elements,
};

pub const PORT: u16 = 2048;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub service: Service,
    /// Those after the security and service components, which every message begins with.
    pub components: Vec<Component>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u32)]
pub enum Kind {
    HereIAm = 10,
    ISeeYou = 11,
    RedirectAssign = 12,
    RemovalQuery = 13,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Component {
    RouterIdentity(RouterIdentity),
    CacheIdentity(Identity),
    RouterView(RouterView),
    CacheView(CacheView),
    Assignment(Assignment),
    Query(Query),
    Capabilities(Vec<Tagged>),
    AssignmentMap(Vec<MaskSet>),
    Command(Tagged),
    Unknown(Tagged),
}

elements! {
    RouterIdentity { router: RouterId, sent_to: Ipv4Addr, received_from: Vec<Ipv4Addr> }
    RouterView { change_number: u32, key: AssignmentKey, routers: Vec<Ipv4Addr>, caches: Vec<Identity> }
    CacheView { change_number: u32, routers: Vec<RouterId>, caches: Vec<Ipv4Addr> }
    Query { router: RouterId, sent_to: Ipv4Addr, target: Ipv4Addr }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("it is malformed")]
    Malformed,
    #[error("it has another password")]
    WrongPassword,
    #[error("it has no password, and one is set here")]
    Unsigned,
    #[error("it has a password, and none is set here")]
    Signed,
}

const VERSION: u16 = 0x0200;
const HEADER_LEN: usize = 8;
/// Past the header, the component's own header and the security option.
const SIGNATURE: std::ops::Range<usize> = 16..32;

const SECURITY: u16 = 0;
const SERVICE: u16 = 1;
const HASH_ASSIGNMENT: u16 = 6;
const ALTERNATE_ASSIGNMENT: u16 = 13;
const MASK: u16 = 1;

impl Message {
    pub fn parse(packet: &[u8], password: Option<&Password>) -> Result<Self, ParseError> {
        let (message, len, security) = Self::parse_unchecked(packet).ok_or(ParseError::Malformed)?;
        match (&security[..], password) {
            ([0, 0, 0, 0], None) => Ok(message),
            ([0, 0, 0, 0], Some(_)) => Err(ParseError::Unsigned),
            ([0, 0, 0, 1, ..], None) => Err(ParseError::Signed),
            ([0, 0, 0, 1, signature @ ..], Some(password)) if signature.len() == SIGNATURE.len() => {
                let mut blanked = packet[..len].to_vec();
                blanked[SIGNATURE].fill(0);
                password.has_signed(&blanked, signature).then_some(message).ok_or(ParseError::WrongPassword)
            }
            _ => Err(ParseError::Malformed),
        }
    }

    pub fn to_vec(&self, password: Option<&Password>) -> Vec<u8> {
        let security =
            [&u32::from(password.is_some()).to_be_bytes()[..], &[0; 16][..password.map_or(0, |_| 16)]]
                .concat();
        let mut body = Tagged { tag: SECURITY, value: security }.to_vec();
        Tagged::of(SERVICE, &self.service).write(&mut body);
        self.components.iter().for_each(|component| component.tagged().write(&mut body));
        let mut packet = (self.kind as u32).to_vec();
        Tagged { tag: VERSION, value: body }.write(&mut packet);
        if let Some(password) = password {
            let signature = password.sign(&packet);
            packet[SIGNATURE].copy_from_slice(&signature);
        }
        packet
    }

    /// The first component that `pick` takes.
    pub fn find<'a, T>(&'a self, pick: impl FnMut(&'a Component) -> Option<T>) -> Option<T> {
        self.components.iter().find_map(pick)
    }

    /// The value of one capability; `None` if it is not stated.
    pub fn capability(&self, tag: u16) -> Option<u32> {
        self.find(|component| match component {
            Component::Capabilities(all) => all.iter().find(|one| one.tag == tag)?.value_as(),
            _ => None,
        })
    }

    /// With its length, and its security component's value.
    fn parse_unchecked(mut packet: &[u8]) -> Option<(Self, usize, Vec<u8>)> {
        let kind = Kind::from_repr(u32::read(&mut packet)?)?;
        let body = Tagged::read(&mut packet).filter(|body| body.tag == VERSION)?.value;
        let mut parts = Tagged::read_all(&body)?.into_iter();
        let security = parts.next().filter(|part| part.tag == SECURITY)?.value;
        let service = parts.next().filter(|part| part.tag == SERVICE)?.value_as()?;
        let components = parts.map(Component::parse).collect::<Option<_>>()?;
        Some((Self { kind, service, components }, HEADER_LEN + body.len(), security))
    }
}

impl Component {
    pub const SHUTDOWN: u16 = 1;
    pub const SHUTDOWN_RESPONSE: u16 = 2;

    fn parse(part: Tagged) -> Option<Self> {
        Some(match part.tag {
            2 => Self::RouterIdentity(part.value_as()?),
            3 => Self::CacheIdentity(part.value_as()?),
            4 => Self::RouterView(part.value_as()?),
            5 => Self::CacheView(part.value_as()?),
            HASH_ASSIGNMENT => Self::Assignment(Assignment::Hash(part.value_as()?)),
            7 => Self::Query(part.value_as()?),
            8 => Self::Capabilities(Tagged::read_all(&part.value)?),
            ALTERNATE_ASSIGNMENT if part.value.starts_with(&MASK.to_be_bytes()) => {
                Self::Assignment(Assignment::Mask(part.value_as::<Tagged>()?.value_as()?))
            }
            14 => Self::AssignmentMap(part.value_as()?),
            15 => Self::Command(part.value_as()?),
            _ => Self::Unknown(part),
        })
    }

    fn tagged(&self) -> Tagged {
        match self {
            Self::RouterIdentity(identity) => Tagged::of(2, identity),
            Self::CacheIdentity(identity) => Tagged::of(3, identity),
            Self::RouterView(view) => Tagged::of(4, view),
            Self::CacheView(view) => Tagged::of(5, view),
            Self::Assignment(Assignment::Hash(hash)) => Tagged::of(HASH_ASSIGNMENT, hash),
            Self::Query(query) => Tagged::of(7, query),
            Self::Capabilities(all) => {
                Tagged { tag: 8, value: all.iter().flat_map(Tagged::to_vec).collect() }
            }
            Self::Assignment(Assignment::Mask(mask)) => {
                Tagged::of(ALTERNATE_ASSIGNMENT, &Tagged::of(MASK, mask))
            }
            Self::AssignmentMap(sets) => Tagged::of(14, sets),
            Self::Command(command) => Tagged::of(15, command),
            Self::Unknown(part) => part.clone(),
        }
    }
}

//! What WCCP's components are made of: big-endian numbers, counted lists, and records of those.

use std::net::Ipv4Addr;

pub trait Element: Sized {
    /// Moves `input` past it.
    fn read(input: &mut &[u8]) -> Option<Self>;

    fn write(&self, out: &mut Vec<u8>);

    fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }
}

/// Declares records whose fields lie on the wire in the order given, so that each layout is written once.
macro_rules! elements {
    ($($(#[$about:meta])* $name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name { $(pub $field: $type),* }

        impl Element for $name {
            fn read(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Element::read(input)?),* })
            }

            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)*
            }
        }
    )*};
}
pub(crate) use elements;

elements! {
    #[derive(Copy)]
    Service { is_dynamic: u8, id: u8, priority: u8, protocol: u8, flags: u32, ports: [u16; 8] }
    #[derive(Copy)]
    RouterId { address: Ipv4Addr, receive_id: u32 }
    #[derive(Copy)]
    AssignmentKey { address: Ipv4Addr, change_number: u32 }
    #[derive(Copy)]
    AssignedRouter { router: RouterId, change_number: u32 }
    /// Each bucket holds a position in `caches`, or 0xFF.
    HashAssignment { key: AssignmentKey, routers: Vec<AssignedRouter>, caches: Vec<Ipv4Addr>, buckets: [u8; 256] }
    MaskAssignment { key: AssignmentKey, routers: Vec<AssignedRouter>, sets: Vec<MaskSet> }
    MaskSet { mask: Fields, values: Vec<MaskValue> }
    MaskValue { value: Fields, cache: Ipv4Addr }
    /// A packet's addresses and ports, or a mask for them.
    #[derive(Copy, Default)]
    Fields { source: u32, destination: u32, source_port: u16, destination_port: u16 }
}

impl Service {
    pub const HASHES_SOURCE: u32 = 0x01;
    pub const HASHES_DESTINATION: u32 = 0x02;
    pub const HAS_PORTS: u32 = 0x10;
    pub const PORTS_ARE_SOURCE: u32 = 0x20;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Assignment {
    Hash(HashAssignment),
    Mask(MaskAssignment),
}

/// One cache, with what is assigned to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub address: Ipv4Addr,
    /// The hash revision and flags, less the two bits that `share` stands for.
    pub flags: u32,
    pub share: Share,
    pub weight: u16,
    pub status: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Share {
    /// One bit for each bucket.
    Hash([u8; 32]),
    Mask(Vec<MaskSet>),
    /// This and the next are of the later revision, and have no weight or status on the wire.
    Absent,
    Extended(Tagged),
}

impl Element for Identity {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (address, flags) = (Ipv4Addr::read(input)?, u32::read(input)?);
        let share = match flags >> 1 & 3 {
            0 => Share::Hash(Element::read(input)?),
            1 => Share::Mask(Element::read(input)?),
            2 => Share::Absent,
            _ => Share::Extended(Element::read(input)?),
        };
        let [weight, status] = if flags & 4 == 0 { Element::read(input)? } else { [0, 0] };
        Some(Self { address, flags: flags & !6, share, weight, status })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let weighted = |data: Vec<u8>| [data, Element::to_vec(&[self.weight, self.status])].concat();
        let (form, data) = match &self.share {
            Share::Hash(buckets) => (0, weighted(Element::to_vec(buckets))),
            Share::Mask(sets) => (1, weighted(Element::to_vec(sets))),
            Share::Absent => (2, Vec::new()),
            Share::Extended(data) => (3, data.to_vec()),
        };
        [self.address.to_bits(), self.flags | form << 1].write(out);
        out.extend(data);
    }
}

/// A type, a length and a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tagged {
    pub tag: u16,
    pub value: Vec<u8>,
}

impl Tagged {
    pub fn of(tag: u16, value: &impl Element) -> Self {
        Self { tag, value: value.to_vec() }
    }

    /// What a later revision may have added behind it is ignored.
    pub fn value_as<T: Element>(&self) -> Option<T> {
        T::read(&mut &self.value[..])
    }

    pub(crate) fn read_all(mut input: &[u8]) -> Option<Vec<Self>> {
        let mut all = Vec::new();
        while !input.is_empty() {
            all.push(Self::read(&mut input)?);
        }
        Some(all)
    }
}

impl Element for Tagged {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let [tag, len] = <[u16; 2]>::read(input)?;
        Some(Self { tag, value: input.split_off(..usize::from(len))?.to_vec() })
    }

    fn write(&self, out: &mut Vec<u8>) {
        [self.tag, self.value.len() as u16].write(out);
        out.extend(&self.value);
    }
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Element for $type {
            fn read(input: &mut &[u8]) -> Option<Self> {
                input.split_off(..size_of::<Self>())?.try_into().ok().map(Self::from_be_bytes)
            }

            fn write(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }
        }
    )*};
}
numbers!(u8, u16, u32);

impl Element for Ipv4Addr {
    fn read(input: &mut &[u8]) -> Option<Self> {
        u32::read(input).map(Self::from_bits)
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.to_bits().write(out);
    }
}

impl<T: Element, const N: usize> Element for [T; N] {
    fn read(input: &mut &[u8]) -> Option<Self> {
        (0..N).map(|_| T::read(input)).collect::<Option<Vec<T>>>()?.try_into().ok()
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|item| item.write(out));
    }
}

impl<T: Element> Element for Vec<T> {
    fn read(input: &mut &[u8]) -> Option<Self> {
        (0..u32::read(input)?).map(|_| T::read(input)).collect()
    }

    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u32).write(out);
        self.iter().for_each(|item| item.write(out));
    }
}

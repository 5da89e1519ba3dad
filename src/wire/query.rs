//! The payload of a query.

use std::borrow::Cow;

use nom::Parser;

use super::{Extensions, Sha1, array, nul_terminated};

/// Version 3 of out-of-band hits is asked for by this GGEP field alone, with or without the flag.
const SECURE_OUT_OF_BAND: &str = "SO";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    pub terms: Terms,
    /// Bytes, and not always UTF-8. Empty or a lone backslash in a query by URN.
    pub text: &'a [u8],
    pub extensions: Extensions<'a>,
}

impl<'a> Query<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let (rest, (terms, text)) = (array, nul_terminated).parse(payload).ok()?;
        Some(Self { terms: Terms::from_bytes(terms), text, extensions: Extensions(rest) })
    }

    pub fn to_vec(&self) -> Vec<u8> {
        [&self.terms.to_bytes()[..], self.text, &[0], self.extensions.0].concat()
    }

    /// The slowest source that the asker wants to hear of, in kbit/s.
    pub(crate) fn min_speed(&self) -> u16 {
        match self.terms {
            Terms::MinSpeed(speed) => speed,
            Terms::Flags(_) => 0,
        }
    }

    /// Whether hits are to come by UDP, past the link that carries the query.
    pub(crate) fn is_out_of_band(&self) -> bool {
        matches!(self.terms, Terms::Flags(flags) if flags & Terms::OUT_OF_BAND != 0)
            || self.extensions.ggep(SECURE_OUT_OF_BAND).is_some()
    }

    /// The payload of the same query, asking for its hits along the link if that changes nothing else.
    pub(crate) fn in_band(&self) -> Vec<u8> {
        let terms = match self.terms {
            Terms::Flags(flags) => Terms::Flags(flags & !Terms::OUT_OF_BAND),
            speed => speed,
        };
        Query {
            terms,
            text: self.text,
            extensions: Extensions(&self.extensions.without_ggep(SECURE_OUT_OF_BAND)),
        }
        .to_vec()
    }

    /// Of its payload.
    pub(crate) fn len(&self) -> usize {
        2 + self.text.len() + 1 + self.extensions.0.len()
    }

    /// Its text, or in a query by URN that URN.
    pub(crate) fn subject(&self) -> Cow<'a, [u8]> {
        let hash = matches!(self.text, b"" | b"\\").then(|| self.sha1()).flatten();
        hash.map_or(self.text.into(), |hash| hash.to_string().into_bytes().into())
    }

    /// The file that a query by URN asks for.
    pub fn sha1(&self) -> Option<Sha1> {
        self.extensions.sha1()
    }
}

/// The first two bytes of a query, which changed their meaning over the years.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    /// Big-endian, with bit 15 set.
    Flags(u16),
    /// Little-endian, in kbit/s.
    MinSpeed(u16),
}

impl Terms {
    /// Flags with nothing set but the bit that marks them as flags.
    pub const PLAIN: Self = Self::Flags(Self::ARE_FLAGS);
    const ARE_FLAGS: u16 = 0x8000;
    const OUT_OF_BAND: u16 = 0x0400;

    fn from_bytes(bytes: [u8; 2]) -> Self {
        match u16::from_be_bytes(bytes) {
            flags if flags & Self::ARE_FLAGS != 0 => Self::Flags(flags),
            _ => Self::MinSpeed(u16::from_le_bytes(bytes)),
        }
    }

    pub(crate) fn without_speed(self) -> Self {
        match self {
            Self::MinSpeed(_) => Self::MinSpeed(0),
            flags => flags,
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 2] {
        match self {
            Self::Flags(flags) => flags.to_be_bytes(),
            Self::MinSpeed(speed) => speed.to_le_bytes(),
        }
    }
}

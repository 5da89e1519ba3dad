//! The 23-byte header that every message after the handshake carries.

use bytes::BufMut;
use nom::Parser;
use nom::number::complete::{le_u32, u8};

use super::{Muid, Ttl, array};

/// One whole message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub muid: Muid,
    /// The type byte, kept as it came so that unknown types survive.
    pub code: u8,
    pub ttl: Ttl,
    pub hops: u8,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    pub const HEADER_LEN: usize = 23;
    pub const MAX_PAYLOAD: usize = 1 << 20;

    pub const PING: u8 = 0x00;
    pub const PONG: u8 = 0x01;
    pub const BYE: u8 = 0x02;
    pub const QUERY: u8 = 0x80;
    pub const HIT: u8 = 0x81;
    pub const INVALIDATION: u8 = 0x82;

    /// The frame at the start of `input`, or `None` until all of it is there.
    pub fn parse(input: &'a [u8]) -> Result<Option<Self>, Oversized> {
        let Some((frame, payload_len)) = Self::parse_header(input)? else {
            return Ok(None);
        };
        let payload = input.get(Self::HEADER_LEN..Self::HEADER_LEN + payload_len);
        Ok(payload.map(|payload| Self { payload, ..frame }))
    }

    /// The header at the start of `input`, and the payload length that it announces.
    pub fn parse_header(input: &[u8]) -> Result<Option<(Self, usize)>, Oversized> {
        let Ok((_, (muid, code, ttl, hops, len))) = (array, u8, u8, u8, le_u32).parse(input) else {
            return Ok(None);
        };
        if len as usize > Self::MAX_PAYLOAD {
            return Err(Oversized(len));
        }
        let frame = Self { muid: Muid(muid), code, ttl: Ttl(ttl), hops, payload: &[] };
        Ok(Some((frame, len as usize)))
    }

    pub fn kind(&self) -> Kind {
        match self.code {
            Self::PING => Kind::Ping,
            Self::PONG => Kind::Pong,
            Self::BYE => Kind::Bye,
            0x30 => Kind::RouteTable,
            0x31 | 0x32 => Kind::Vendor,
            0x40 => Kind::Push,
            Self::QUERY => Kind::Query,
            Self::HIT => Kind::QueryHit,
            Self::INVALIDATION => Kind::Invalidation,
            _ => Kind::Other,
        }
    }

    /// Header and payload together.
    pub fn wire_len(&self) -> usize {
        Self::HEADER_LEN + self.payload.len()
    }

    pub fn write_to(&self, out: &mut impl BufMut) {
        out.put_slice(&self.muid.0);
        out.put_slice(&[self.code, self.ttl.0, self.hops]);
        out.put_u32_le(self.payload.len() as u32);
        out.put_slice(self.payload);
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.wire_len());
        self.write_to(&mut bytes);
        bytes
    }
}

/// What a frame's type byte means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    Ping,
    Pong,
    Query,
    QueryHit,
    Push,
    RouteTable,
    Vendor,
    Bye,
    Invalidation,
    Other,
}

/// A header announced more than [`Frame::MAX_PAYLOAD`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame announces {0} bytes, and the limit is 1 MiB")]
pub struct Oversized(u32);

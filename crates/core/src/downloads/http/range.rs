//! `Range` and `Content-Range`.

use std::ops::Range;

use super::{number, split_once, strip_prefix};

/// The part of a file that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    Whole,
    /// `end` is past the last byte, and may be past the file's.
    Span {
        start: u64,
        end: u64,
    },
    Last(u64),
}

impl RangeSpec {
    /// `None` for several ranges, and for nonsense.
    pub(super) fn parse(range: &[u8]) -> Option<Self> {
        let (first, last) = split_once(without_unit(range)?, b'-')?;
        match (first.trim_ascii(), last.trim_ascii()) {
            (b"", last) => number(last).map(Self::Last),
            (first, b"") => Some(Self::Span { start: number(first)?, end: u64::MAX }),
            (first, last) => {
                let (start, end) = (number(first)?, number(last)?.saturating_add(1));
                (start < end).then_some(Self::Span { start, end })
            }
        }
    }

    /// Empty if a file of `size` bytes has none of it.
    pub fn within(self, size: u64) -> Range<u64> {
        match self {
            Self::Whole => 0..size,
            Self::Span { start, end } => start.min(size)..end.min(size),
            Self::Last(len) => size.saturating_sub(len)..size,
        }
    }

    /// Whether it includes `other` in a file of any size.
    pub fn includes(self, other: Self) -> bool {
        let (ours, theirs) = (self.within(u64::MAX), other.within(u64::MAX));
        ours.start <= theirs.start && theirs.end <= ours.end
    }
}

/// The span that a reply holds, and the size of the whole file.
pub(super) fn content_range(value: &[u8]) -> Option<(Range<u64>, u64)> {
    let (span, size) = split_once(without_unit(value)?, b'/')?;
    let (first, last) = split_once(span, b'-')?;
    let (first, last, size) = (number(first)?, number(last)?, number(size)?);
    (first <= last && last < size).then(|| (first..last + 1, size))
}

/// Servents write `bytes=` and `bytes ` in both headers.
fn without_unit(value: &[u8]) -> Option<&[u8]> {
    let rest = strip_prefix(value, "bytes")?.trim_ascii_start();
    Some(rest.strip_prefix(b"=").unwrap_or(rest))
}

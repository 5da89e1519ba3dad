//! A leaf's route table (QRP), which tells its ultrapeers the words in the names of its files.

use std::collections::BTreeSet;
use std::io::Write;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use hitgate_wire::{Message, Muid, Ttl};

const ROUTE_TABLE: u8 = 0x30;
const RESET: u8 = 0;
const PATCH: u8 = 1;
const ZLIB: u8 = 1;
const BITS: u32 = 16;
const SLOTS: u32 = 1 << BITS;
const ENTRY_BITS: u8 = 4;
/// The distance of a word that the leaf does not have.
const INFINITY: u8 = 7;
/// The four bits that take a slot from `INFINITY` to 1.
const PRESENT: u8 = 1u8.wrapping_sub(INFINITY) & 0x0F;
const MAX_PATCH_LEN: usize = 4096;

#[derive(Default, PartialEq, Eq)]
pub(crate) struct RouteTable {
    filled: BTreeSet<u32>,
}

impl RouteTable {
    pub(crate) fn of(names: impl IntoIterator<Item = String>) -> Self {
        let mut filled = BTreeSet::new();
        for name in names {
            let words = name.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
            filled.extend(words.map(slot));
        }
        Self { filled }
    }

    /// A RESET and the PATCHes that fill the table.
    pub(crate) fn to_messages(&self, muid: Muid) -> Vec<Message> {
        let message = |payload| Message { ttl: Ttl(1), ..Message::new(muid, ROUTE_TABLE, payload) };
        let mut messages = vec![message([&[RESET][..], &SLOTS.to_le_bytes(), &[INFINITY]].concat())];
        let patch = self.deflated_patch();
        let count = patch.len().div_ceil(MAX_PATCH_LEN) as u8;
        for (part, number) in patch.chunks(MAX_PATCH_LEN).zip(1..) {
            messages.push(message([&[PATCH, number, count, ZLIB, ENTRY_BITS], part].concat()));
        }
        messages
    }

    fn deflated_patch(&self) -> Vec<u8> {
        let mut patch = vec![0; SLOTS as usize / 2];
        for &slot in &self.filled {
            patch[slot as usize / 2] |= if slot % 2 == 0 { PRESENT << 4 } else { PRESENT };
        }
        let mut deflater = ZlibEncoder::new(Vec::new(), Compression::fast());
        deflater.write_all(&patch).and_then(|()| deflater.finish()).expect("a vector takes every write")
    }
}

/// QRP's hash, which reads the low byte of each UTF-16 unit.
fn slot(word: &str) -> u32 {
    let mut folded = 0u32;
    for (index, unit) in word.to_lowercase().encode_utf16().enumerate() {
        folded ^= u32::from(unit & 0xFF) << (8 * (index % 4));
    }
    folded.wrapping_mul(0x4F1B_BCDC) >> (32 - BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_gives_the_values_of_the_specification() {
        assert_eq!(["n", "nd", "ndf", "NDFL", "ndfla"].map(slot), [65003, 54193, 4953, 58201, 34830]);
    }
}

use std::io::Write;

use flate2::write::ZlibEncoder;

use super::*;
use crate::{Extensions, SpeedOrFlags};

fn may_match(table: &RouteTable, text: &str) -> bool {
    table.may_match(&Query {
        terms: SpeedOrFlags::PLAIN,
        text: text.as_bytes(),
        extensions: Extensions::default(),
    })
}

fn reset(slot_bits: u32) -> Vec<u8> {
    [&[RESET][..], &(1_u32 << slot_bits).to_le_bytes(), &[2]].concat()
}

/// A RESET and the PATCH messages that fill the slots of `words`.
fn messages(words: &[&str], slot_bits: u32, entry_bits: u8, compressor: u8) -> Vec<Vec<u8>> {
    let mut values = vec![0_u8; (usize::from(entry_bits) << slot_bits) / 8];
    for word in words {
        let bit = (hash(word.as_bytes()) >> (32 - slot_bits)) as usize * usize::from(entry_bits);
        values[bit / 8] |= (0xFF << (8 - entry_bits)) >> (bit % 8);
    }
    if compressor == ZLIB {
        let mut deflater = ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        deflater.write_all(&values).unwrap();
        values = deflater.finish().unwrap();
    }
    let pieces = values.chunks(values.len().div_ceil(3));
    let count = pieces.len() as u8;
    let patches = pieces
        .zip(1..)
        .map(|(piece, number)| [&[PATCH, number, count, compressor, entry_bits], piece].concat());
    [reset(slot_bits)].into_iter().chain(patches).collect()
}

fn table_after(messages: &[Vec<u8>]) -> RouteTable {
    let mut table = RouteTable::default();
    for message in messages {
        table.apply(message);
    }
    table
}

#[test]
fn the_hash_gives_the_slots_that_the_protocol_lists() {
    for (word, slot_bits, slot) in
        [("eb", 13, 6791), ("ebcklmenq", 13, 3527), ("ndflaleme", 16, 45559), ("3NJA9", 10, 581)]
    {
        assert_eq!(hash(word.as_bytes()) >> (32 - slot_bits), slot, "{word}");
    }
}

#[test]
fn a_query_matches_if_two_thirds_of_its_words_are_there() {
    for (slot_bits, entry_bits, compressor) in
        [(16, 4, ZLIB), (14, 8, UNCOMPRESSED), (20, 1, ZLIB), (16, 2, ZLIB)]
    {
        let table = table_after(&messages(&["free", "jazz"], slot_bits, entry_bits, compressor));
        for text in ["Jazz", "free-jazz", "a free jazz kazoo", "", "caf\u{E9}"] {
            assert!(may_match(&table, text), "{text}");
        }
        for text in ["kazoo", "free kazoo", "jazz kazoo duet"] {
            assert!(!may_match(&table, text), "{text}");
        }
    }
}

#[test]
fn a_leaf_without_files_matches_nothing() {
    for table in [RouteTable::default(), table_after(&messages(&[], 16, 4, ZLIB))] {
        assert!(!may_match(&table, "") && !may_match(&table, "jazz"));
    }
}

#[test]
fn a_table_that_cannot_be_followed_matches_everything_until_the_next_reset() {
    let whole = messages(&["jazz"], 16, 4, ZLIB);
    let too_long = [vec![reset(8)], whole[1..].to_vec()].concat();
    let out_of_order = vec![whole[0].clone(), whole[2].clone()];
    for broken in [&whole[..2], &whole[1..], &too_long, &out_of_order, &[reset(22)], &[vec![7]]] {
        assert!(may_match(&table_after(broken), "kazoo"));
        assert!(!may_match(&table_after(&[broken, &whole].concat()), "kazoo"));
    }
}

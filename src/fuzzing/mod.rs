//! What the fuzzers in `fuzz/` run: for each parser, what must hold of any input, and inputs to start from.

mod captures;
mod http;
mod links;
mod payloads;
mod stored;
#[cfg(test)]
mod tests;

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::wire::{Head, HeadReader, Progress};
use crate::{cluster, wccp};

pub struct Target {
    pub name: &'static str,
    /// Panics if a rule is broken. `None` if the parser refused the input.
    pub check: fn(&[u8]) -> Option<()>,
    /// Inputs that the parser accepts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    links::HANDSHAKE,
    links::FRAMES,
    payloads::GGEP,
    payloads::QUERIES,
    payloads::HITS,
    wccp::fuzzing::WCCP,
    wccp::fuzzing::GRE,
    http::HTTP,
    captures::CAPTURES,
    stored::SNAPSHOTS,
    stored::INDEX,
    stored::SETTINGS,
    cluster::fuzzing::CLUSTER,
];

/// The head at the start of `input`, and its length.
fn head(input: &[u8]) -> Option<(Head, usize)> {
    match HeadReader::default().feed(input) {
        Progress::Complete { head, used } => Some((head, used)),
        Progress::Incomplete | Progress::TooLong => None,
    }
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(plain).and_then(|()| packer.finish()).unwrap()
}

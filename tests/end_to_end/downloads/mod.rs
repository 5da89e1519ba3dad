//! Downloads through the daemon.

mod chaos;
mod disk;
mod homes;
mod relaying;
mod sharing;
mod sources;
mod taken_over;
mod upstream;

use std::net::SocketAddr;

use hitgate_testbed::http::{Downloader, Source, path_by_hash};
use hitgate_testbed::lab::{Daemon, LAB_TIMEOUT, Lab, eventually, inside, outside};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{lab, start};

/// A diverted connection reaches its source only if the daemon has a request for it.
const CONNECTIONS_PER_CLIENT: u64 = 0;

fn content(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Shares each file by its hash.
fn source(lab: &Lab, host: u8, files: &[&[u8]]) -> Source {
    let source = Source::start(lab, (outside(host), 6346).into()).unwrap();
    files.iter().for_each(|&file| source.share(&path_by_hash(file), file));
    source
}

fn client(lab: &Lab, host: u8) -> Downloader {
    Downloader::connect(lab, inside(2), SocketAddr::new(outside(host), 9346)).unwrap()
}

#[track_caller]
fn assert_downloads(lab: &Lab, host: u8, file: &[u8]) {
    // A servent that is silent at first has its source dialled, so the hash is not left until it has connected.
    let path = path_by_hash(file);
    assert!(client(lab, host).get(&path, None).unwrap() == file, "wrong bytes arrived");
}

fn requests(daemon: &Daemon<'_>, outcome: &str) -> u64 {
    daemon.metrics().unwrap().sum("download_requests_total", &[outcome])
}

/// Waits until the file is served for a source that does not exist.
#[track_caller]
fn await_stored(lab: &Lab, file: &[u8]) {
    assert!(eventually(LAB_TIMEOUT, || client(lab, 99)
        .get(&path_by_hash(file), None)
        .is_ok_and(|got| got == file)));
}

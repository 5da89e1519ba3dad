//! The cases of downloads again, on connections that are taken over in mid-stream.
#![expect(clippy::duplicate_mod, reason = "the same tests run against this module's mode and port")]

#[path = "chaos.rs"]
mod chaos;
#[path = "disk.rs"]
mod disk;
#[path = "homes.rs"]
mod homes;
#[path = "relaying.rs"]
mod relaying;
#[path = "sharing.rs"]
mod sharing;
#[path = "sources.rs"]
mod sources;
#[path = "upstream.rs"]
mod upstream;

use super::*;

const MODE: &str = "takeover";
const PORT: u16 = 6346;
/// The servent has connected to its source before the daemon sees a request.
const CONNECTIONS_PER_CLIENT: u64 = 1;

fn start<'a>(lab: &'a Lab, settings: &str) -> Daemon<'a> {
    start_in(lab, MODE, settings)
}

/// A source that is gone refuses its own port, so then only the cache's port leads to the store.
fn client(lab: &Lab, host: u8) -> Downloader {
    Downloader::connect(lab, inside(2), (outside(host), PORT).into())
        .unwrap_or_else(|_| super::client(lab, host))
}

#[track_caller]
fn assert_downloads(lab: &Lab, host: u8, file: &[u8]) {
    let path = path_by_hash(file);
    assert!(client(lab, host).get(&path, None).unwrap() == file, "wrong bytes arrived");
}

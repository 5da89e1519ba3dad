//! The cases of the store and of the attached cache again, on connections that are taken over in mid-stream.
#![expect(clippy::duplicate_mod, reason = "the same tests run against this module's `start` and `client`")]

#[path = "sharing.rs"]
mod sharing;
#[path = "upstream.rs"]
mod upstream;

use super::*;

/// The servent has connected to its source before the daemon sees a request.
const CONNECTIONS_PER_CLIENT: u64 = 1;

fn start<'a>(lab: &'a Lab, settings: &str) -> Daemon<'a> {
    crate::start_in(lab, "takeover", settings)
}

/// A source that is gone refuses its own port, so then only the cache's port leads to the store.
fn client(lab: &Lab, host: u8) -> Downloader {
    Downloader::connect(lab, inside(2), (outside(host), 6346).into())
        .unwrap_or_else(|_| super::client(lab, host))
}

#[track_caller]
fn assert_downloads(lab: &Lab, host: u8, file: &[u8]) {
    let path = path_by_hash(file);
    assert!(client(lab, host).get(&path, None).unwrap() == file, "wrong bytes arrived");
}

use std::io::Cursor;

use super::*;
use crate::cache::{Selection, Snapshot};
use crate::time::Time;
use crate::wire::{Extensions, HitResult, Sha1};

/// What `filled` left, saved at second 1000 of 1970. It must open in every release.
const FORMAT_1: &[u8] = include_bytes!("format-1.snapshot");
const SETTINGS: &str = "cache.normalize_text = true\nconsistency.ttr = 100";

fn filled() -> Scenario {
    let mut gateway = Scenario::with(SETTINGS);
    let (a, b, urn) = (gateway.link("a"), gateway.link("b"), Sha1([1; 20]).to_string());
    let result = HitResult { extensions: Extensions(urn.as_bytes()), ..listing(["jazz.ogg"]).results[0] };
    gateway.ask(b, "kazoo").expect_forwarded();
    gateway.fill(a, "free jazz", &wire::Hit { results: vec![result], ..listing([]) });
    gateway.ask(a, "too young").expect_forwarded();
    gateway
}

fn saved() -> Vec<u8> {
    let mut bytes = Vec::new();
    assert_eq!(filled().gateway.cache.save(Time::START + secs(15), secs(1000), &mut bytes).unwrap(), 2);
    bytes
}

#[test]
fn entries_come_back_aged_by_the_time_that_passed() {
    for bytes in [&saved()[..], FORMAT_1] {
        for (downtime, with_results, empty) in [(84, Hit, Hit), (85, Miss, Hit), (3585, Miss, Miss)] {
            let mut gateway = Scenario::restored(
                SETTINGS,
                Snapshot::open(Cursor::new(bytes), secs(1000 + downtime)).unwrap(),
            );
            let (a, b) = (gateway.link("a"), gateway.link("b"));
            let replies = gateway.ask(a, "Jazz free").expect(with_results).replies;
            assert_eq!(names(&replies).contains(&"jazz.ogg".to_owned()), with_results == Hit);
            gateway.ask(b, "kazoo").expect(empty);
            gateway.ask(a, "kazoo").expect(Miss);
            gateway.ask(a, "too young").expect(Miss);
        }
    }
}

#[test]
fn a_snapshot_that_is_cut_changed_newer_or_from_the_future_is_refused() {
    let (bytes, gzip_header) = (saved(), 33..43);
    let opens = |bytes: &[u8], at| Snapshot::open(Cursor::new(bytes), secs(at)).is_ok();
    assert!(opens(&bytes, 1000) && !opens(&bytes, 999));
    // The last byte of the compressed stream may have unused bits.
    for at in (0..bytes.len()).filter(|&at| !gzip_header.contains(&at) && at != bytes.len() - 9) {
        let mut changed = bytes.clone();
        changed[at] ^= 3;
        assert!(!opens(&changed, 1000) && !opens(&bytes[..at], 1000), "{at}");
    }
}

#[test]
fn an_operator_purges_what_is_selected_and_no_more() {
    let b = [198, 18, 0, 1].into();
    for (selection, purged) in [
        (Selection::All, 3),
        (Selection::Search(b"JAZZ  free"), 1),
        (Selection::Search(b"jazz"), 0),
        (Selection::Neighbor(b, None), 1),
        (Selection::Neighbor(b, Some(7)), 0),
        (Selection::File(b"jazz.ogg"), 1),
        (Selection::Hash(Sha1([1; 20])), 1),
        (Selection::Hash(Sha1([2; 20])), 0),
    ] {
        let cache = &filled().gateway.cache;
        assert_eq!(
            [cache.purge_selected(selection), cache.purge_selected(Selection::All)],
            [purged, 3 - purged],
            "{selection:?}"
        );
    }
}

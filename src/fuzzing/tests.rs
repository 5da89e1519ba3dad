use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

use super::{TARGETS, Target};

#[test]
fn each_target_has_its_fuzzer_and_accepts_its_seeds() {
    let manifest: toml::Table = include_str!("../../fuzz/Cargo.toml").parse().unwrap();
    let fuzzers = manifest["bin"].as_array().unwrap().iter().map(|bin| bin["name"].as_str().unwrap());
    assert_eq!(fuzzers.collect::<Vec<_>>(), TARGETS.iter().map(|target| target.name).collect::<Vec<_>>());
    for target in TARGETS {
        for (number, seed) in (target.seeds)().iter().enumerate() {
            assert!((target.check)(seed).is_some(), "{} refuses its seed {number}", target.name);
        }
    }
}

#[test]
fn each_target_holds_for_damaged_seeds() {
    for target in TARGETS {
        let damaged = (select((target.seeds)()), vec(any::<(Index, Option<u8>)>(), 1..4));
        let result = TestRunner::new(ProptestConfig::with_cases(48)).run(&damaged, |(mut input, damage)| {
            for (at, byte) in damage {
                let at = at.index(input.len() + 1);
                input.splice(at..input.len().min(at + 1), byte);
            }
            (target.check)(&input);
            Ok(())
        });
        result.unwrap_or_else(|error| panic!("{}: {error}", target.name));
    }
}

#[test]
fn an_index_line_with_a_right_checksum_and_huge_numbers_overflows_nothing() {
    let Target { check, seeds, .. } = crate::downloads::store::fuzzing::INDEX;
    let index = String::from_utf8(seeds().remove(0)).unwrap();
    for (field, value) in [("id", 4), ("size", 5), ("sender", 5), ("bytes_served", 10)] {
        let changed = index.replace(&format!(r#""{field}":{value}"#), &format!(r#""{field}":{}"#, u64::MAX));
        assert!(changed != index && check(changed.as_bytes()).is_some(), "{field}");
    }
}

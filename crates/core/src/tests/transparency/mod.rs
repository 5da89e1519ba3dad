//! Links and the cache under random settings, cuts, delays, closes, purges and memory pressure, held to three rules:
//!
//! 1. All that is not a cached query arrives once, in order and unchanged.
//! 2. Every served hit was really sent by a servent that the settings allow to answer that query.
//! 3. A query that joined a search gets all of its hits, or goes out itself.
//!
//! `HITGATE_SEEDS=5000` tries more seeds, and `HITGATE_SEEDS=17..18` just one.

mod crowd;
mod judge;
mod peer;
mod rules;
mod traffic;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::catch_unwind;

use strum::VariantArray;

use self::world::World;

const QUICK_SEEDS: u64 = 24;
const STEPS: usize = 4000;

/// What a run is meant to get into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::VariantArray)]
enum Case {
    Relayed,
    KeptBack,
    SentLate,
    Waited,
    Widened,
    PortRewritten,
    Withheld,
    ServedFromEntry,
    ServedToFollower,
    ServedOutside,
    ServedForOtherNeighbor,
    ServedToLeaf,
    ServedForOtherSpelling,
    ServedForLowerTtl,
    CrowdServed,
    Evicted,
    Purged,
    Reset,
}

type Counts = BTreeMap<Case, u64>;

fn seeds() -> Range<u64> {
    let Ok(given) = std::env::var("HITGATE_SEEDS") else { return 0..QUICK_SEEDS };
    let (start, end) = given.split_once("..").unwrap_or(("0", &given));
    let number = |text: &str| text.parse().expect("HITGATE_SEEDS is a count, or a range such as 17..18");
    number(start)..number(end)
}

#[test]
fn the_rules_hold() {
    let mut counts = Counts::new();
    for seed in seeds() {
        let Ok(run) = catch_unwind(|| World::new(seed).run(STEPS)) else {
            panic!("HITGATE_SEEDS={seed}..{} fails, with\n{}", seed + 1, World::new(seed).settings());
        };
        run.into_iter().for_each(|(case, count)| *counts.entry(case).or_default() += count);
    }
    println!("{counts:#?}");
    let missed: Vec<_> = Case::VARIANTS.iter().filter(|case| counts.get(case) < Some(&1)).collect();
    assert!(missed.is_empty() || seeds().end - seeds().start < QUICK_SEEDS, "no run got into {missed:?}");
}

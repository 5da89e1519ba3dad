//! Experiments on keeping copies true: by push, by pull, and by both.

pub mod lab;
pub mod simulation;

use rand::SeedableRng;
use rand::distr::weighted::WeightedIndex;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Off,
    Pull,
    Push,
    Hybrid,
}

impl Mode {
    fn pushes(self) -> bool {
        matches!(self, Self::Push | Self::Hybrid)
    }

    fn pulls(self) -> bool {
        matches!(self, Self::Pull | Self::Hybrid)
    }

    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// Each part of a workload draws from a stream of its own, so that runs that are compared meet the same events.
fn stream(seed: u64, number: u64) -> ChaCha8Rng {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(number);
    random
}

/// Zipf's law with exponent 1.
fn popularity(files: usize) -> WeightedIndex<f64> {
    WeightedIndex::new((1..=files).map(|rank| 1.0 / rank as f64)).expect("there are files")
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

//! hitgate, a transparent caching gateway for Gnutella.
//!
//! The product is the `hitgate` command; `docs/architecture.md` is the map of this crate.

mod admin;
mod cache;
mod cli;
mod cluster;
mod config;
mod consistency;
mod daemon;
mod downloads;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod link;
mod local;
mod net;
mod recall;
mod report;
mod runtime;
#[cfg(test)]
mod scenario;
mod side;
mod spelling;
mod status;
mod steering;
mod sys;
mod tally;
mod time;
mod timeline;
mod trace;
#[cfg(test)]
mod transparency;
// These are for the testbed, which is built from the same tree. They are not part of the API.
#[doc(hidden)]
pub mod model;
#[doc(hidden)]
pub mod placement;
#[doc(hidden)]
pub mod simulation;
#[doc(hidden)]
pub mod wccp;
#[doc(hidden)]
pub mod wire;

pub use cli::main;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(6346), failure_persistence: None, ..Config::default() }
}

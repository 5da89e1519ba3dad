//! Benchmarks of the real daemon. Each checks that all its traffic arrived, and fails if a target is missed.

mod hour;
mod store;

use std::path::Path;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Time and memory for a load like the paper's hour
    Hour,
    /// Memory for a 4 GiB download, and the start of a store of 100,000 files
    Store,
}

pub fn run(hitgate: &Path, arguments: &Arguments) -> anyhow::Result<()> {
    match arguments.benchmark {
        Benchmark::Hour => hour::run(hitgate),
        Benchmark::Store => store::run(hitgate),
    }
}

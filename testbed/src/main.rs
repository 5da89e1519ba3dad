//! The testbed's command line.

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use hitgate_testbed::{bench, demo};

/// Demos, benchmarks and experiments for hitgate
#[derive(Parser)]
#[command(name = "hitgate-testbed", version)]
enum Command {
    /// Run servents through the real daemon, in network namespaces
    Demo,
    /// Measure the real daemon, in network namespaces
    #[command(subcommand)]
    Bench(Benchmark),
}

#[derive(Subcommand)]
enum Benchmark {
    /// Time and memory for a load like the paper's hour
    Hour,
    /// Memory for a 4 GiB download, and the start of a store of 100,000 files
    Store,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Demo => demo::run(&hitgate()?),
        Command::Bench(Benchmark::Hour) => bench::hour::run(&hitgate()?),
        Command::Bench(Benchmark::Store) => bench::store::run(&hitgate()?),
    }
}

/// The daemon that was built beside this program.
fn hitgate() -> Result<PathBuf> {
    let path = env::current_exe()?.with_file_name("hitgate");
    ensure!(path.is_file(), "{} is missing; run `cargo build --release`", path.display());
    Ok(path)
}

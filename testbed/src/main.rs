//! The testbed's command line.

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use hitgate_testbed::{bench, consistency, demo, generate, overlay, play, servent, wccp};

/// Demos, benchmarks and experiments for hitgate
#[derive(Parser)]
#[command(name = "hitgate-testbed", version)]
enum Command {
    /// Run servents through the real daemon, in network namespaces
    Demo {
        #[command(subcommand)]
        variant: Option<Demo>,
    },
    /// Write a synthetic capture like the hour that Patro and Hu measured
    Generate(generate::Arguments),
    /// Send a capture's links through the real daemon, in network namespaces, and compare it with a replay
    Play(play::Arguments),
    /// Run an experiment in virtual time
    #[command(subcommand)]
    Sim(Simulation),
    /// Run an experiment on real servents, in network namespaces
    #[command(subcommand)]
    Lab(Experiment),
    /// Run a small servent, with a prompt
    Servent(servent::Arguments),
    /// Check that the WCCP messages of a capture parse, and encode again to the same bytes
    CheckWccp { capture: PathBuf },
    /// Measure the real daemon, in network namespaces
    #[command(subcommand)]
    Bench(Benchmark),
}

#[derive(Subcommand)]
enum Simulation {
    /// What each setting of the cache saves and costs in a Gnutella network
    Overlay(overlay::Arguments),
    /// Lan's study of push, pull and both together
    Consistency(consistency::simulation::Arguments),
}

#[derive(Subcommand)]
enum Experiment {
    /// The share of invalid results under push and pull, with and without the gateway
    Consistency(consistency::lab::Arguments),
}

#[derive(Subcommand)]
enum Demo {
    /// Two caches beside a WCCP router, of which one is killed
    Wccp(wccp::Offer),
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
        Command::Demo { variant: None } => demo::run(&hitgate()?),
        Command::Demo { variant: Some(Demo::Wccp(offer)) } => wccp::demo::run(&hitgate()?, offer),
        Command::Generate(arguments) => generate::run(&arguments),
        Command::Play(arguments) => play::run(&hitgate()?, &arguments),
        Command::Sim(Simulation::Overlay(arguments)) => overlay::run(&arguments),
        Command::CheckWccp { capture } => wccp::check_round_trip(&capture)
            .map(|count| println!("{count} messages encode again to the same bytes")),
        Command::Servent(arguments) => servent::run(&arguments),
        Command::Sim(Simulation::Consistency(arguments)) => consistency::simulation::run(&arguments),
        Command::Lab(Experiment::Consistency(arguments)) => consistency::lab::run(&hitgate()?, &arguments),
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

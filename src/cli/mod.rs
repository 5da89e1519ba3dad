//! The command line. Results go to stdout, and everything else to stderr.

mod check;
mod replay;
mod rules;
mod run;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;

use crate::config::{self, Config, Purpose};

/// A transparent caching gateway for Gnutella
#[derive(Parser)]
#[command(name = "hitgate", version, max_term_width = 100)]
enum Command {
    /// Intercept Gnutella connections, and answer repeated searches from the cache
    Run(SettingsFile),
    /// Check a settings file
    Check(SettingsFile),
    /// Print the nftables rules for a settings file
    Rules(SettingsFile),
    /// Show what the cache would have saved on captured traffic
    Replay(replay::Arguments),
}

#[derive(clap::Args)]
struct SettingsFile {
    /// The settings file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/hitgate/hitgate.toml")]
    config: PathBuf,
}

impl SettingsFile {
    fn load(&self) -> Result<Config, config::Error> {
        Config::load(&self.config, Purpose::Intercept)
    }
}

/// Runs the `hitgate` command with the process's arguments. Exit 1 is a failure, and 2 a mistake in usage.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(settings) => run::run(&settings),
        Command::Check(settings) => check::run(&settings),
        Command::Rules(settings) => rules::run(&settings),
        Command::Replay(arguments) => replay::run(&arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// A reader that has seen enough, as `head` does, is no failure.
fn print(result: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(result.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the result"),
    }
}

fn tell(message: &str) {
    // With stderr gone there is no one left to tell.
    let _ = writeln!(io::stderr(), "hitgate: {message}");
}

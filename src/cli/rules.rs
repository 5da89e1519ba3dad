//! `hitgate rules`

use super::{SettingsFile, print};
use crate::net;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    settings: SettingsFile,
    /// Take the rules out of the kernel instead, such as those that a crash or a stop has left
    #[arg(long)]
    remove: bool,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let intercept = arguments.settings.load()?.intercept;
    if arguments.remove {
        return Ok(tokio::runtime::Runtime::new()?.block_on(net::remove_rules(&intercept))?);
    }
    print(&net::ruleset(&intercept))
}

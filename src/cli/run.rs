//! `hitgate run`

use std::io::{self, IsTerminal};

use anyhow::Context;
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use super::SettingsFile;
use crate::config::{Config, Purpose};
use crate::{daemon, net};

pub(super) fn run(settings: &SettingsFile) -> anyhow::Result<()> {
    let (config, text) = Config::load_with_text(&settings.config, Purpose::Intercept)?;
    let filter =
        EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).with_env_var("HITGATE_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let links = net::link_runtime().context("cannot start threads")?;
    let rest = Runtime::new().context("cannot start threads")?;
    rest.block_on(daemon::run(config, &settings.config, &text, links.handle()))
}

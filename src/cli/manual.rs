//! `hitgate manual` and `hitgate completions`

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, print};

pub(super) fn write_pages(dir: &Path) -> anyhow::Result<()> {
    let written =
        std::fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Command::command(), dir));
    written.with_context(|| format!("cannot write to {}", dir.display()))
}

pub(super) fn print_completions(shell: Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "hitgate", &mut script);
    print(&String::from_utf8(script)?)
}

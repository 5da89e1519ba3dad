//! `hitgate replay`

mod source;

use std::fs;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use hitgate_replay::{Extras, Replay};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::source::{CaptureSource, replay_all};
use super::{print, tell};
use crate::config::{Config, Purpose};
use crate::report;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The daemon's settings file; without it, the defaults apply
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also try the paper's algorithm, the defaults and the boldest settings, and show saving against recall
    #[arg(long)]
    compare: bool,
    /// List the most frequent searches, which are private
    #[arg(long)]
    show_searches: bool,
    /// The parts of one capture: pcap or pcapng, plain, gzip or zstd; - is standard input
    #[arg(required = true, value_name = "FILE")]
    captures: Vec<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config: Config = arguments
        .config
        .as_deref()
        .map(|path| Config::load(path, Purpose::Replay))
        .transpose()?
        .unwrap_or_default();
    let source = |path: &PathBuf| {
        if path == Path::new("-") { CaptureSource::Stdin } else { CaptureSource::File(path.clone()) }
    };
    let sources: Vec<CaptureSource> = arguments.captures.iter().map(source).collect();
    ensure!(
        !(sources.contains(&CaptureSource::Stdin) && io::stdin().is_terminal()),
        "standard input is a terminal; pipe a capture in, as in `tcpdump -w - | hitgate replay -`"
    );
    if let Some(page) = &arguments.html {
        check_page_path(page)?;
    }

    let extras = Extras {
        searches: arguments.show_searches,
        profiles: arguments.compare,
        sweeps: arguments.html.is_some(),
    };
    let result = replay_all(Replay::new(&config.core(), extras), &sources, &progress_bar(&sources)?)?;

    print(&if arguments.json { report::json(&result) } else { report::table(&result) })?;
    for warning in report::warnings(&result) {
        tell(&format!("warning: {warning}"));
    }
    if let Some(page) = &arguments.html {
        fs::write(page, report::html(&result)?)
            .with_context(|| format!("cannot write {}", page.display()))?;
    }
    Ok(())
}

/// Fails before the long work. `--html *.pcap` is an easy slip, and must not cost a capture.
fn check_page_path(page: &Path) -> anyhow::Result<()> {
    let folder = page.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    ensure!(folder.is_dir(), "cannot write {}: there is no folder {}", page.display(), folder.display());
    ensure!(!page.is_dir(), "cannot write {}: it is a folder", page.display());
    ensure!(
        !CaptureSource::File(page.to_owned()).is_stored_capture(),
        "{} is a capture, and is left as it is; --html takes the name of the page to write",
        page.display()
    );
    Ok(())
}

/// Drawn on stderr, and only if that is a terminal.
fn progress_bar(sources: &[CaptureSource]) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match sources.iter().map(CaptureSource::size).sum() {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear))
}

//! The files or the pipe that a capture comes from.

use std::fs::File;
use std::path::PathBuf;
use std::{fmt, io};

use hitgate_replay::{Capture, Refusal, Replay, ReplayResult};
use indicatif::ProgressBar;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Stdin,
    File(PathBuf),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot replay {0}: {1}")]
pub(super) struct Error(Source, Refusal);

/// Takes the sources as parts of one capture.
pub(super) fn replay_all(
    mut replay: Replay,
    sources: &[Source],
    progress: &ProgressBar,
) -> Result<ReplayResult, Error> {
    for source in in_order_of_time(&mut replay, sources)? {
        let capture = source.open(progress).map_err(|refusal| Error(source.clone(), refusal))?;
        replay.read(source, capture);
    }
    Ok(replay.finish())
}

/// A shell lists rotated files as 1, 10, 2, and a ring of them starts anywhere.
/// This also refuses a bad file before the long work begins.
fn in_order_of_time<'a>(replay: &mut Replay, sources: &'a [Source]) -> Result<Vec<&'a Source>, Error> {
    if sources.len() == 1 || sources.iter().any(Source::is_pipe) {
        return Ok(sources.iter().collect());
    }
    let mut starts = Vec::new();
    for source in sources {
        match source.open(&ProgressBar::hidden()) {
            Ok(capture) => starts.push((capture.first_timestamp(), source)),
            // The newest of a rotation, if tcpdump was stopped before it wrote to it.
            Err(Refusal::Empty) => replay.warn(format!("{source} is empty")),
            Err(refusal) => return Err(Error(source.clone(), refusal)),
        }
    }
    // Under a coarse clock several parts start at once, and only their numbers tell them apart.
    starts.sort_by_cached_key(|&(start, source)| (start, source.to_string().len(), source.to_string()));
    Ok(starts.into_iter().map(|(_, source)| source).collect())
}

impl Source {
    /// Whether it can be read only once.
    fn is_pipe(&self) -> bool {
        match self {
            Self::Stdin => true,
            Self::File(path) => path.exists() && !path.is_file(),
        }
    }

    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Stdin => None,
            Self::File(path) => path.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len()),
        }
    }

    pub(super) fn is_stored_capture(&self) -> bool {
        !self.is_pipe() && self.open(&ProgressBar::hidden()).is_ok()
    }

    fn open(&self, progress: &ProgressBar) -> Result<Capture, Refusal> {
        match self {
            Self::Stdin => Capture::open(progress.wrap_read(io::stdin())),
            Self::File(path) => Capture::open(progress.wrap_read(File::open(path)?)),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("standard input"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

//! The files or the pipe that a capture comes from.

use std::fs::File;
use std::path::PathBuf;
use std::{fmt, io};

use hitgate_replay::{Capture, OpenError, Replay, ReplayResult};
use indicatif::ProgressBar;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum CaptureSource {
    Stdin,
    File(PathBuf),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot replay {0}: {1}")]
pub(super) struct Error(CaptureSource, OpenError);

/// Takes the sources as parts of one capture.
pub(super) fn replay_all(
    mut replay: Replay,
    sources: &[CaptureSource],
    progress: &ProgressBar,
) -> Result<ReplayResult, Error> {
    for source in in_order_of_time(&mut replay, sources)? {
        let capture = source.open(progress).map_err(|error| Error(source.clone(), error))?;
        replay.read(source, capture);
    }
    Ok(replay.finish())
}

/// A shell lists rotated files as 1, 10, 2, and a ring of them starts anywhere.
/// This also refuses a bad file before the long work begins.
fn in_order_of_time<'a>(
    replay: &mut Replay,
    sources: &'a [CaptureSource],
) -> Result<Vec<&'a CaptureSource>, Error> {
    if sources.len() == 1 || sources.iter().any(CaptureSource::is_pipe) {
        return Ok(sources.iter().collect());
    }
    let mut starts = Vec::new();
    for source in sources {
        match source.open(&ProgressBar::hidden()) {
            Ok(capture) => starts.push((capture.first_timestamp(), source)),
            // The newest of a rotation, if tcpdump was stopped before it wrote to it.
            Err(OpenError::Empty) => replay.warn(format!("{source} is empty")),
            Err(error) => return Err(Error(source.clone(), error)),
        }
    }
    // Under a coarse clock several parts start at once, and only their numbers tell them apart.
    starts.sort_by_cached_key(|&(start, source)| (start, source.to_string().len(), source.to_string()));
    Ok(starts.into_iter().map(|(_, source)| source).collect())
}

impl CaptureSource {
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

    fn open(&self, progress: &ProgressBar) -> Result<Capture, OpenError> {
        match self {
            Self::Stdin => Capture::open(progress.wrap_read(io::stdin())),
            Self::File(path) => Capture::open(progress.wrap_read(File::open(path)?)),
        }
    }
}

impl fmt::Display for CaptureSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("standard input"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

//! Replay: captures become TCP streams, and those go through the very links and cache of the daemon.
//!
//! It streams, and each of its tables is bounded, so memory does not grow with the capture.

mod capture;
mod clock;
mod conversation;
mod coverage;
mod flows;
mod hunter;
mod observer;
mod reassembly;
mod searches;
mod segment;
mod source;
mod study;
#[cfg(test)]
mod tests;
mod transfers;
mod trial;
mod variants;

pub(crate) use coverage::{Coverage, Unread};
pub use observer::Sighted;
pub(crate) use searches::Search;
pub(crate) use source::Source;
pub(crate) use trial::Effect;
pub(crate) use variants::Variant;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;

use self::capture::{Capture, Packet, Refusal};
use self::clock::Clock;
use self::observer::Observer;
use self::searches::Searches;
use self::segment::{NoSegment, Segment};
use self::study::{Study, Traffic};
use self::trial::{Bench, Trial};
use crate::config::Config;
use crate::downloads;
use crate::time::Time;
use crate::timeline::Timeline;

pub(crate) struct Replay {
    own: Trial,
    variants: Vec<(Variant, Trial)>,
    clock: Clock,
    unknown_linktypes: BTreeSet<i32>,
    warnings: Vec<String>,
}

/// What a replay is to find out beyond the figures of the user's own settings.
#[derive(Clone, Copy, Default)]
pub(crate) struct Extras {
    pub(crate) searches: bool,
    pub(crate) profiles: bool,
    pub(crate) sweeps: bool,
}

/// All that a replay found.
pub(crate) struct Findings {
    pub(crate) own: Effect,
    pub(crate) variants: Vec<(Variant, Effect)>,
    pub(crate) duration: Duration,
    pub(crate) coverage: Coverage,
    pub(crate) traffic: Traffic,
    /// What a store would have made of the downloads.
    pub(crate) downloads: downloads::Figures,
    pub(crate) timeline: Timeline,
    pub(crate) searches: Option<Vec<Search>>,
    /// What was wrong with the files.
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot replay {0}: {1}")]
pub(crate) struct Error(Source, Refusal);

impl Replay {
    pub(crate) fn new(config: &Config, extras: Extras) -> Self {
        let observer = Observer {
            searches: extras.searches.then(Searches::default),
            study: Some(Study::default()),
            ..Observer::new()
        };
        let profiles = variants::profiles(config).filter(|_| extras.profiles);
        let variants = profiles.chain(variants::sweeps(config).into_iter().filter(|_| extras.sweeps));
        Self {
            own: Trial::new(config, observer),
            variants: variants
                .map(|(variant, config)| (variant, Trial::new(&config, Observer::new())))
                .collect(),
            clock: Clock::default(),
            unknown_linktypes: BTreeSet::new(),
            warnings: Vec::new(),
        }
    }

    /// Takes the sources as parts of one capture.
    pub(crate) fn run(mut self, sources: &[Source], progress: &ProgressBar) -> Result<Findings, Error> {
        for source in self.in_order_of_time(sources)? {
            let capture = open(source, progress).map_err(|refusal| Error(source.clone(), refusal))?;
            let read = capture.read(|packet| {
                self.push(&packet);
                ControlFlow::Continue(())
            });
            if let Err(damage) = read {
                self.warnings.push(format!("{source} {damage}; the figures cover what came before"));
            }
        }
        Ok(self.finish())
    }

    /// A shell lists rotated files as 1, 10, 2, and a ring of them starts anywhere.
    /// This also refuses a bad file before the long work begins.
    fn in_order_of_time<'a>(&mut self, sources: &'a [Source]) -> Result<Vec<&'a Source>, Error> {
        if sources.len() == 1 || sources.iter().any(Source::is_pipe) {
            return Ok(sources.iter().collect());
        }
        let mut starts = Vec::new();
        for source in sources {
            match open(source, &ProgressBar::hidden()) {
                Ok(capture) => starts.push((first_timestamp(capture), source)),
                // The newest of a rotation, if tcpdump was stopped before it wrote to it.
                Err(Refusal::Empty) => self.warnings.push(format!("{source} is empty")),
                Err(refusal) => return Err(Error(source.clone(), refusal)),
            }
        }
        // Under a coarse clock several parts start at once, and only their numbers tell them apart.
        starts.sort_by_cached_key(|&(start, source)| (start, source.to_string().len(), source.to_string()));
        Ok(starts.into_iter().map(|(_, source)| source).collect())
    }

    fn push(&mut self, packet: &Packet<'_>) {
        let (now, segment) = (self.clock.at(packet.timestamp), Segment::of(packet));
        for trial in [&mut self.own].into_iter().chain(self.variants.iter_mut().map(|(_, trial)| trial)) {
            trial.push(now, segment.as_ref().ok());
        }
        let coverage = &mut self.own.bench.coverage;
        coverage.packets += 1;
        let lost_tcp_bytes = match &segment {
            Ok(segment) => segment.cut_off > 0,
            Err(reason) => packet.is_cut && matches!(reason, NoSegment::NoHeader),
        };
        if lost_tcp_bytes {
            coverage.cut_packets += 1;
            coverage.snap_length = coverage.snap_length.max(packet.data.len());
        }
        match segment {
            Ok(_) => {}
            Err(NoSegment::NotTcp) => coverage.packets_not_tcp += 1,
            Err(NoSegment::NoHeader) => coverage.packets_without_header += 1,
            Err(NoSegment::UnknownLinktype) => {
                coverage.packets_without_header += 1;
                self.unknown_linktypes.insert(packet.linktype.0);
            }
        }
    }

    fn finish(mut self) -> Findings {
        if !self.unknown_linktypes.is_empty() {
            self.warnings.push(format!(
                "packets of link type {:?} were skipped; Ethernet, raw IP, loopback and Linux cooked captures can be read",
                self.unknown_linktypes.iter().take(8).collect::<Vec<_>>(),
            ));
        }
        if self.clock.steps_back > 0 {
            let times = self.clock.steps_back;
            self.warnings.push(format!(
                "the capture's clock steps back (steps: {times}); time was taken to go on from there"
            ));
        }
        let (own, Bench { now, observer, ledger, coverage, .. }) = self.own.finish();
        Findings {
            own,
            variants: self.variants.into_iter().map(|(variant, trial)| (variant, trial.finish().0)).collect(),
            duration: now.since(Time::START),
            coverage,
            traffic: observer.study.unwrap_or_default().finish(),
            downloads: ledger.figures,
            timeline: observer.timeline,
            searches: observer.searches.map(Searches::finish),
            warnings: self.warnings,
        }
    }
}

/// Gives `visit` each message of a capture's readable links, and the end of each link, in order.
pub fn read_messages(
    path: &Path,
    settings: &str,
    visit: &mut dyn FnMut(Sighted) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (source, mut replay) =
        (Source::File(path.to_owned()), Replay::new(&Config::for_replay(settings)?, Extras::default()));
    let capture = open(&source, &ProgressBar::hidden()).map_err(|refusal| Error(source, refusal))?;
    replay.own.bench.observer.sighted = Some(Vec::new());
    let mut visited = Ok(());
    // As in a replay, what came before any damage counts.
    let _ = capture.read(|packet| {
        replay.push(&packet);
        visited = replay
            .own
            .bench
            .observer
            .sighted
            .iter_mut()
            .flat_map(|sighted| sighted.drain(..))
            .try_for_each(&mut *visit);
        if visited.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    visited
}

fn open(source: &Source, progress: &ProgressBar) -> Result<Capture, Refusal> {
    Capture::open(source.open(progress)?)
}

fn first_timestamp(capture: Capture) -> Option<u64> {
    let mut first = None;
    // Damage is reported when the file is read in earnest.
    let _ = capture.read(|packet| {
        first = Some(packet.timestamp);
        ControlFlow::Break(())
    });
    first
}

impl Source {
    pub(crate) fn is_stored_capture(&self) -> bool {
        !self.is_pipe() && open(self, &ProgressBar::hidden()).is_ok()
    }
}

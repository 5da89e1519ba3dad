//! Replay: captures become TCP streams, and those go through the very links and cache of the daemon.
//!
//! This crate is internal to hitgate, and has no stable interface. It opens no file: a caller makes a [`Replay`], has it
//! [`read`](Replay::read) each [`Capture`] in order of time, and calls [`finish`](Replay::finish).
//!
//! It streams, and each of its tables is bounded, so memory does not grow with the capture.

mod capture;
mod clock;
mod context;
mod coverage;
mod flows;
mod observer;
mod reassembly;
mod resync;
mod run;
mod searches;
mod segment;
mod stream_pair;
mod study;
#[cfg(test)]
mod tests;
mod transfers;
mod unpack;
mod variants;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::ControlFlow;
use std::time::Duration;

pub use capture::{Capture, OpenError};
pub use coverage::{Coverage, Unread};
use hitgate_core::downloads;
use hitgate_core::gateway::CoreSettings;
use hitgate_core::time::Time;
use hitgate_core::timeline::Timeline;
pub use observer::CapturedMessage;
pub use run::RunResult;
pub use searches::Search;
pub use variants::Variant;

use self::capture::Packet;
use self::clock::CaptureClock;
use self::context::RunContext;
use self::observer::Observer;
use self::run::Run;
use self::searches::Searches;
use self::segment::{NoSegment, Segment};
use self::study::{Study, Traffic};

pub struct Replay {
    own: Run,
    variants: Vec<(Variant, Run)>,
    clock: CaptureClock,
    unknown_linktypes: BTreeSet<i32>,
    warnings: Vec<String>,
}

/// What a replay is to find out beyond the figures of the user's own settings.
#[derive(Clone, Copy, Default)]
pub struct Extras {
    pub searches: bool,
    pub profiles: bool,
    pub sweeps: bool,
}

/// All that a replay found.
pub struct ReplayResult {
    pub own: RunResult,
    pub variants: Vec<(Variant, RunResult)>,
    pub duration: Duration,
    pub coverage: Coverage,
    pub traffic: Traffic,
    /// What a store would have made of the downloads.
    pub downloads: downloads::Metrics,
    pub timeline: Timeline,
    pub searches: Option<Vec<Search>>,
    /// What was wrong with the files.
    pub warnings: Vec<String>,
}

impl Replay {
    pub fn new(settings: &CoreSettings, extras: Extras) -> Self {
        let observer = Observer {
            searches: extras.searches.then(Searches::default),
            study: Some(Study::default()),
            ..Observer::new()
        };
        let profiles = variants::profiles(settings).filter(|_| extras.profiles);
        let variants = profiles.chain(variants::sweeps(settings).into_iter().filter(|_| extras.sweeps));
        Self {
            own: Run::new(settings, observer),
            variants: variants
                .map(|(variant, settings)| (variant, Run::new(&settings, Observer::new())))
                .collect(),
            clock: CaptureClock::default(),
            unknown_linktypes: BTreeSet::new(),
            warnings: Vec::new(),
        }
    }

    /// Reads the next part of the capture. If it is damaged, a warning calls it `name`.
    pub fn read(&mut self, name: impl Display, capture: Capture) {
        let read = capture.read(|packet| {
            self.push(&packet);
            ControlFlow::Continue(())
        });
        if let Err(damage) = read {
            self.warn(format!("{name} {damage}; the figures cover what came before"));
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    fn push(&mut self, packet: &Packet<'_>) {
        let (now, segment) = (self.clock.at(packet.timestamp), Segment::of(packet));
        for run in [&mut self.own].into_iter().chain(self.variants.iter_mut().map(|(_, run)| run)) {
            run.push(now, segment.as_ref().ok());
        }
        let coverage = &mut self.own.ctx.coverage;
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

    pub fn finish(mut self) -> ReplayResult {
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
        let (own, RunContext { now, observer, store, coverage, .. }) = self.own.finish();
        ReplayResult {
            own,
            variants: self.variants.into_iter().map(|(variant, run)| (variant, run.finish().0)).collect(),
            duration: now.since(Time::START),
            coverage,
            traffic: observer.study.unwrap_or_default().finish(),
            downloads: store.metrics,
            timeline: observer.timeline,
            searches: observer.searches.map(Searches::finish),
            warnings: self.warnings,
        }
    }
}

/// Gives `visit` each message of a capture's readable links, and the end of each link, in order.
pub fn read_messages(
    capture: Capture,
    settings: &CoreSettings,
    visit: &mut dyn FnMut(CapturedMessage) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut replay = Replay::new(settings, Extras::default());
    replay.own.ctx.observer.captured = Some(Vec::new());
    let mut visited = Ok(());
    // As in a replay, what came before any damage counts.
    let _ = capture.read(|packet| {
        replay.push(&packet);
        visited = replay
            .own
            .ctx
            .observer
            .captured
            .iter_mut()
            .flat_map(|captured| captured.drain(..))
            .try_for_each(&mut *visit);
        if visited.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    visited
}

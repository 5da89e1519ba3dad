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
mod recall;
mod searches;
mod segment;
mod source;
#[cfg(test)]
mod tests;
mod timeline;
mod transfers;

pub(crate) use coverage::{Coverage, Unread};
pub(crate) use recall::Recall;
pub(crate) use searches::Search;
pub(crate) use source::Source;
pub(crate) use timeline::Timeline;

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;

use self::capture::{Capture, Packet, Refusal};
use self::clock::Clock;
use self::flows::Flows;
use self::observer::Observer;
use self::recall::KeptBack;
use self::searches::Searches;
use self::segment::{NoSegment, Segment};
use self::transfers::Ledger;
use crate::cache::{Callers, Mail};
use crate::config::Config;
use crate::downloads::{self, catalog::Catalog};
use crate::link::Gateway;
use crate::tally::Tally;
use crate::time::Time;

pub(crate) struct Replay {
    bench: Bench,
    flows: Flows,
    clock: Clock,
    next_tick: Time,
    peak_cache_bytes: usize,
    unknown_linktypes: BTreeSet<i32>,
    warnings: Vec<String>,
}

/// What every connection of a replay works with.
struct Bench {
    now: Time,
    gateway: Arc<Gateway>,
    observer: Observer,
    ledger: Ledger,
    coverage: Coverage,
    mail: VecDeque<Mail>,
}

/// All that a replay found.
pub(crate) struct Findings {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) duration: Duration,
    pub(crate) peak_cache_bytes: usize,
    pub(crate) coverage: Coverage,
    pub(crate) recall: Recall,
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
    pub(crate) fn new(config: &Config, show_searches: bool) -> Self {
        let tally = Tally::default();
        let figures = downloads::Figures::new(&tally);
        let ledger =
            Ledger { catalog: Catalog::new(config.downloads.max_size, config.policy(), &figures), figures };
        let searches = show_searches.then(Searches::default);
        let observer = Observer { kept_back: KeptBack::new(), timeline: Timeline::new(), searches };
        Self {
            bench: Bench {
                now: Time::START,
                gateway: config.gateway(Callers::One, &tally),
                observer,
                ledger,
                coverage: Coverage::default(),
                mail: VecDeque::new(),
            },
            flows: Flows::new(config.intercept.clone()),
            clock: Clock::default(),
            next_tick: Time::START,
            peak_cache_bytes: 0,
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
        self.bench.now = self.clock.at(packet.timestamp);
        if self.bench.now >= self.next_tick {
            self.tick();
        }
        let segment = Segment::of(packet);
        let coverage = &mut self.bench.coverage;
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
            Ok(segment) => self.flows.push(&segment, &mut self.bench),
            Err(NoSegment::NotTcp) => coverage.packets_not_tcp += 1,
            Err(NoSegment::NoHeader) => coverage.packets_without_header += 1,
            Err(NoSegment::UnknownLinktype) => {
                coverage.packets_without_header += 1;
                self.unknown_linktypes.insert(packet.linktype.0);
            }
        }
    }

    fn tick(&mut self) {
        self.next_tick = self.bench.now + Duration::from_secs(1);
        let (cache, mut mail) = (&self.bench.gateway.cache, Vec::new());
        self.peak_cache_bytes = self.peak_cache_bytes.max(cache.bytes());
        cache.expire(self.bench.now, &mut mail);
        self.bench.mail.extend(mail);
        self.flows.tick(&mut self.bench);
    }

    fn finish(mut self) -> Findings {
        self.tick();
        self.flows.finish(&mut self.bench);
        self.bench.gateway.cache.measure();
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
        let Bench { now, gateway, observer, ledger, coverage, .. } = self.bench;
        Findings {
            gateway,
            duration: now.since(Time::START),
            peak_cache_bytes: self.peak_cache_bytes,
            coverage,
            recall: observer.kept_back.finish(),
            downloads: ledger.figures,
            timeline: observer.timeline,
            searches: observer.searches.map(Searches::finish),
            warnings: self.warnings,
        }
    }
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

//! One trial: askers inside search, download and refresh, while the owners outside modify their files.

use std::fs;
use std::net::{IpAddr, SocketAddrV4};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use rand::Rng;
use serde::Serialize;

use super::together;
use crate::consistency::{Mode, popularity, share, stream};
use crate::lab::{self, Daemon, LAB_TIMEOUT, Lab, eventually};
use crate::servent::{Servent, Settings, State};
use crate::workload::exponential;

const FILES_EACH: usize = 10;
/// The mean for one file, in seconds.
const BETWEEN_MODIFICATIONS: f64 = 10.0;
/// How long an asker waits for results, which also sets its pace.
const GATHERING: Duration = Duration::from_millis(100);
/// An invalid result is overdue if its file changed this long before the query, when no notice is still on its way.
const IN_FLIGHT: Duration = Duration::from_millis(500);
const GATEWAY: &str = "consistency.mode = 'hybrid'\ncache.usable_after = '200ms'";

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Trial {
    pub mode: Mode,
    pub askers: usize,
    /// Seconds, if the servents pull.
    pub ttr: Option<u64>,
    pub gateway: bool,
    pub servents: u8,
    pub seed: u64,
    #[serde(skip)]
    pub length: Duration,
}

#[derive(Debug, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub trial: Trial,
    pub results: u64,
    /// Results older than the master copy was when they were asked for.
    pub invalid: u64,
    pub invalid_share: f64,
    pub overdue: u64,
    pub polls: u64,
    pub cache_hits: u64,
}

struct Stage {
    trial: Trial,
    /// The askers come first.
    servents: Vec<Servent>,
    /// For each of the owners' files, when version 1, 2, ... was replaced.
    history: Vec<Mutex<Vec<Instant>>>,
    start: Instant,
}

impl Trial {
    pub fn run(&self, hitgate: &Path) -> Result<Row> {
        let lab = Lab::new()?;
        let settings = format!("{GATEWAY}\n{}", lab.store_settings());
        let daemon = self.gateway.then(|| Daemon::start(&lab, hitgate, &settings)).transpose()?;
        let stage = Stage {
            trial: *self,
            servents: self.start_servents(&lab)?,
            history: (0..self.owners() * FILES_EACH).map(|_| Mutex::default()).collect(),
            start: Instant::now(),
        };
        let parts = Vec::from_iter((0..self.askers).map(Some).chain([None]));
        let play = |part: &Option<usize>| match *part {
            Some(asker) => Ok(stage.ask(asker)),
            None => stage.modify().map(|()| Vec::new()),
        };
        let staleness = together(&parts, play)?.concat();
        let count =
            |least| staleness.iter().flatten().filter(|&&stale_for| stale_for >= least).count() as u64;
        let (results, invalid) = (staleness.len() as u64, count(Duration::ZERO));
        Ok(Row {
            trial: *self,
            results,
            invalid,
            invalid_share: share(invalid, results),
            overdue: count(IN_FLIGHT),
            polls: stage.servents.iter().map(Servent::polls).sum(),
            cache_hits: match &daemon {
                Some(daemon) => daemon.metrics()?.sum("queries_total", &["hit"]),
                None => 0,
            },
        })
    }

    fn owners(&self) -> usize {
        usize::from(self.servents) - self.askers
    }

    /// Owners link to the two before them, and all askers to the first owner and the last.
    fn dialled_by(&self, servent: usize) -> Vec<usize> {
        if servent < self.askers {
            vec![self.askers, usize::from(self.servents) - 1]
        } else {
            (servent.saturating_sub(2).max(self.askers)..servent).collect()
        }
    }

    fn address(&self, servent: usize) -> Result<SocketAddrV4> {
        let side = if servent < self.askers { lab::inside } else { lab::outside };
        let IpAddr::V4(ip) = side(servent as u8 + 2) else { bail!("a servent needs IPv4") };
        Ok(SocketAddrV4::new(ip, lab::GNUTELLA_PORT))
    }

    fn start_servents(&self, lab: &Lab) -> Result<Vec<Servent>> {
        let start = |servent: usize| {
            let dir = lab.path(&format!("servent-{servent}"));
            fs::create_dir_all(dir.join("own"))?;
            for file in 0..FILES_EACH {
                let name = file_name(servent, file);
                fs::write(dir.join("own").join(&name), format!("{name:1023}\n").repeat(file + 1))?;
            }
            let defaults = Settings::default();
            let settings = Settings {
                listen: self.address(servent)?,
                neighbors: self
                    .dialled_by(servent)
                    .into_iter()
                    .map(|other| self.address(other))
                    .collect::<Result<_>>()?,
                dir,
                push: self.mode.pushes(),
                pull: self.mode.pulls(),
                ttr: self.ttr.map_or(defaults.ttr, Duration::from_secs),
                // Even a flood that takes the longest way round must reach everyone.
                ttl: 16,
                ..defaults
            };
            let side = if servent < self.askers { &lab.inside } else { &lab.outside };
            side.enter(|| Servent::start(settings, |_| {}))?
        };
        let all = 0..usize::from(self.servents);
        // Each starts after those that it dials.
        let mut servents =
            (self.askers..all.end).chain(0..self.askers).map(start).collect::<Result<Vec<_>>>()?;
        servents.rotate_right(self.askers);
        let ends: usize = all.map(|servent| 2 * self.dialled_by(servent).len()).sum();
        let is_linked = || servents.iter().map(Servent::links).sum::<usize>() == ends;
        ensure!(eventually(LAB_TIMEOUT, is_linked), "the servents did not link up");
        Ok(servents)
    }
}

impl Stage {
    /// The owner and the name of a file. The popular ones are spread over the owners.
    fn file(&self, rank: usize) -> (&Servent, String) {
        let owner = self.trial.askers + rank % self.trial.owners();
        (&self.servents[owner], file_name(owner, rank / self.trial.owners()))
    }

    fn modify(&self) -> Result<()> {
        let (mut random, mut due) = (stream(self.trial.seed, 0), Duration::ZERO);
        loop {
            due += exponential(&mut random, BETWEEN_MODIFICATIONS / self.history.len() as f64);
            if due >= self.trial.length {
                return Ok(());
            }
            sleep(due.saturating_sub(self.start.elapsed()));
            let rank = random.random_range(0..self.history.len());
            let (owner, name) = self.file(rank);
            owner.modify(&name)?;
            self.history[rank].lock().push(Instant::now());
        }
    }

    /// For each result that it got: for how long it had been out of date, if it was.
    ///
    /// The truth is the owner's own history. The origin's result would not do, as a cache can make that stale too.
    fn ask(&self, asker: usize) -> Vec<Option<Duration>> {
        let (servent, popularity) = (&self.servents[asker], popularity(self.history.len()));
        let (mut random, mut staleness) = (stream(self.trial.seed, 1 + asker as u64), Vec::new());
        while self.start.elapsed() < self.trial.length {
            let (rank, pick) = (random.sample(&popularity), random.random::<u32>() as usize);
            let (name, asked_at) = (self.file(rank).1, Instant::now());
            let search = servent.search(&name);
            sleep(GATHERING);
            let results = search.results();
            staleness.extend(results.iter().filter_map(|found| found.version).map(|stated| {
                let replaced_at = *self.history[rank].lock().get(stated.version as usize - 1)?;
                asked_at.checked_duration_since(replaced_at)
            }));
            // Either fails if the file changes just then, and the asker moves on as a person would.
            match servent.state_of(&name) {
                None if !results.is_empty() => drop(servent.download(&results[pick % results.len()])),
                Some(State::Invalid) => drop(servent.refresh(&name)),
                _ => {}
            }
        }
        staleness
    }
}

fn file_name(servent: usize, file: usize) -> String {
    format!("notes-{servent:02}-{file}.txt")
}

//! What a servent does unasked: it watches its own files, polls for its copies, and tends searches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use hitgate_wire::{Invalidation, Message};

use super::name::Name;
use super::{Core, Role, RouteTable};

const SCAN_EVERY: Duration = Duration::from_millis(250);
const POLL_TICK: Duration = Duration::from_millis(50);
const SEARCH_TICK: Duration = Duration::from_millis(10);
/// The least and the most time between two polls for one copy. It doubles while the origin does not answer.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));

impl Core {
    pub(super) fn rescan(&self) -> Result<()> {
        let (changes, saved) = {
            let mut library = self.library.lock();
            // Saved first, so that a version that others have heard of is not given out again after a crash.
            (library.rescan()?, library.save_if_changed())
        };
        for (name, version) in changes.into_iter().filter(|_| self.settings.push) {
            let notice = Invalidation { origin: self.id, version, name: name.as_str().as_bytes() };
            self.overlay.lock().broadcast(self.settings.ttl, |muid| Message::invalidation(muid, &notice));
        }
        if self.settings.role == Role::Leaf {
            let files = self.library.lock().list();
            let table = RouteTable::of(files.into_iter().map(|file| file.name));
            self.overlay.lock().publish(table);
        }
        saved
    }
}

pub(super) fn watch_files(core: &Arc<Core>) {
    let mut was_failing = false;
    while core.sockets.stay_open_for(SCAN_EVERY) {
        let outcome = core.rescan();
        // A lasting fault is told once.
        if !std::mem::replace(&mut was_failing, outcome.is_err()) {
            core.report(outcome);
        }
    }
}

pub(super) fn tend_searches(core: &Arc<Core>) {
    while core.settings.role != Role::Flat && core.sockets.stay_open_for(SEARCH_TICK) {
        let mut overlay = core.overlay.lock();
        overlay.close_dropped_searches();
        overlay.widen_queries();
    }
}

pub(super) fn poll_origins(core: &Arc<Core>) {
    let mut last_polls = BTreeMap::<Name, (Instant, Duration)>::new();
    while core.settings.pull && core.sockets.stay_open_for(POLL_TICK) {
        let expired = core.library.lock().expired();
        for name in expired.into_iter().take_while(|_| core.sockets.stay_open_for(Duration::ZERO)) {
            let last = last_polls.get(&name).copied();
            if last.is_some_and(|(at, pause)| at.elapsed() < pause) {
                continue;
            }
            let pause = match (core.poll(&name), last) {
                (Err(_), Some((_, pause))) => (2 * pause).min(RETRY.1),
                _ => RETRY.0,
            };
            last_polls.insert(name, (Instant::now(), pause));
        }
    }
}

//! What all connections of a replay share.

use std::collections::VecDeque;

use hitgate_core::cache::LinkEvent;
use hitgate_core::time::Time;

use super::coverage::Coverage;
use super::run::Run;
use super::servents::KnownServents;

pub(super) struct Context {
    pub(super) now: Time,
    /// The run of the user's own settings is at [`Context::OWN`].
    pub(super) runs: Vec<Run>,
    pub(super) coverage: Coverage,
    pub(super) servents: KnownServents,
    /// Events on their way to a link, each with the index of its run.
    pub(super) events: VecDeque<(usize, LinkEvent)>,
}

impl Context {
    pub(super) const OWN: usize = 0;

    pub(super) fn own(&self) -> &Run {
        &self.runs[Self::OWN]
    }

    pub(super) fn queue_events(&mut self, run: usize, events: Vec<LinkEvent>) {
        self.events.extend(events.into_iter().map(|event| (run, event)));
    }
}

//! The clock that gives the daemon's [`Time`].

use std::time::Instant;

use hitgate_core::time::Time;

/// The machine's steady clock.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Time {
        /// Leaves room for what happened before the start, as in a snapshot.
        const AT_START: Time = Time(1 << 56);
        AT_START + self.0.elapsed()
    }
}

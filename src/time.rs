//! Time: for the core a number that is passed in, and for the drivers the clock that gives it.

use std::ops::{Add, Sub};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Microseconds since a start that the driver chooses. It must never step back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    pub(crate) const START: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// Zero if `earlier` is not, as when two threads read the clock in another order than they take a lock.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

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

/// Lets a warning that peers can cause into the log once a minute.
#[derive(Default)]
pub(crate) struct Sparingly(Mutex<Option<Instant>>);

impl Sparingly {
    pub(crate) fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= Duration::from_secs(60));
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

//! The capture's timestamps, as a clock that never steps back.

use std::time::Duration;

use hitgate_core::time::Time;

/// Packets of several queues or interfaces are written out of order by less than this.
const JITTER_MICROS: u64 = 1_000_000;

#[derive(Default)]
pub(super) struct CaptureClock {
    now: Time,
    first_timestamp: Option<u64>,
    /// The timestamp that `now` stands for.
    mark: Option<u64>,
    pub(super) steps_back: u64,
}

impl CaptureClock {
    /// The first packet's time, since 1970.
    pub(super) fn start(&self) -> Duration {
        Duration::from_micros(self.first_timestamp.unwrap_or(0))
    }

    pub(super) fn at(&mut self, timestamp: u64) -> Time {
        self.first_timestamp.get_or_insert(timestamp);
        let mark = *self.mark.get_or_insert(timestamp);
        if timestamp >= mark {
            self.now = Time(self.now.0.saturating_add(timestamp - mark).min(u64::MAX / 4));
            self.mark = Some(timestamp);
        } else if mark - timestamp > JITTER_MICROS {
            // The machine's clock was set. Time goes on from here, and none has passed.
            self.steps_back += 1;
            self.mark = Some(timestamp);
        }
        self.now
    }
}

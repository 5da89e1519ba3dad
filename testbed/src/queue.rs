//! The one event queue, which is also a simulation's clock.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

pub(crate) struct Queue<E> {
    events: BinaryHeap<Due<E>>,
    micros: u64,
    pushed: u64,
}

/// Events of one moment keep the order in which they were pushed.
struct Due<E> {
    order: (u64, u64),
    event: E,
}

impl<E> Queue<E> {
    pub(crate) fn new() -> Self {
        Self { events: BinaryHeap::new(), micros: 0, pushed: 0 }
    }

    pub(crate) fn now(&self) -> Duration {
        Duration::from_micros(self.micros)
    }

    pub(crate) fn after(&mut self, delay: Duration, event: E) {
        self.pushed += 1;
        self.events.push(Due { order: (self.micros + delay.as_micros() as u64, self.pushed), event });
    }

    /// Moves the clock to the next event before `end`, or to `end` if there is none.
    pub(crate) fn next_before(&mut self, end: Duration) -> Option<E> {
        let end = end.as_micros() as u64;
        let due =
            if self.events.peek().is_some_and(|due| due.order.0 < end) { self.events.pop() } else { None };
        self.micros = due.as_ref().map_or(end.max(self.micros), |due| due.order.0);
        due.map(|due| due.event)
    }
}

impl<E> Ord for Due<E> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.order.cmp(&self.order)
    }
}

impl<E> PartialOrd for Due<E> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<E> PartialEq for Due<E> {
    fn eq(&self, other: &Self) -> bool {
        self.order == other.order
    }
}

impl<E> Eq for Due<E> {}

//! One structure in several locked parts, which knows how much memory they hold together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::digest::{Digest, SHARD_BITS};

pub(super) trait Weighed {
    fn bytes(&self) -> usize;
}

pub(super) struct Shards<T> {
    parts: Box<[Mutex<T>]>,
    bytes: AtomicUsize,
    next_to_shrink: AtomicUsize,
}

impl<T: Weighed> Shards<T> {
    pub(super) fn new(count: usize, part: impl Fn() -> T) -> Self {
        let parts = (0..count).map(|_| Mutex::new(part())).collect();
        Self { parts, bytes: AtomicUsize::new(0), next_to_shrink: AtomicUsize::new(0) }
    }

    pub(super) fn count(&self) -> usize {
        self.parts.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Runs `work` on the part that `key` belongs to.
    pub(super) fn with<R>(&self, key: impl Digest, work: impl FnOnce(&mut T) -> R) -> R {
        let middle = ((key.bits() & SHARD_BITS) >> SHARD_BITS.trailing_zeros()) as usize;
        self.visit((middle * self.parts.len()) >> 16, work)
    }

    pub(super) fn for_each(&self, mut work: impl FnMut(&mut T)) {
        (0..self.parts.len()).for_each(|position| self.visit(position, &mut work));
    }

    /// Repeats `step` on each part until it says that nothing is left, letting go of the lock often.
    pub(super) fn sweep(&self, mut step: impl FnMut(&mut T) -> bool) {
        const STEPS_PER_LOCK: usize = 256;
        for position in 0..self.parts.len() {
            while self.visit(position, |part| (0..STEPS_PER_LOCK).all(|_| step(part))) {}
        }
    }

    /// Runs `evict` on the next part that holds its fair share or more, and tells what it returned.
    ///
    /// Keys spread evenly, so the oldest item of such a part is among the oldest of all.
    pub(super) fn shrink(&self, mut evict: impl FnMut(&mut T) -> bool) -> bool {
        let count = self.parts.len();
        let first = self.next_to_shrink.fetch_add(1, Relaxed) % count;
        (first..count)
            .chain(0..first)
            .find_map(|position| {
                self.visit(position, |part| (part.bytes() * count >= self.bytes()).then(|| evict(part)))
            })
            .unwrap_or(false)
    }

    fn visit<R>(&self, position: usize, work: impl FnOnce(&mut T) -> R) -> R {
        let mut part = self.parts[position].lock();
        let before = part.bytes();
        let result = work(&mut part);
        let change = part.bytes().wrapping_sub(before);
        if change != 0 {
            self.bytes.fetch_add(change, Relaxed);
        }
        result
    }
}

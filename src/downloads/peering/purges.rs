//! Purges that other gateways may not have heard of yet. Until they have, their files could undo them.

use std::num::NonZeroUsize;
use std::time::Duration;

use hitgate_core::downloads::catalog::ObjectKey;
use hitgate_core::downloads::http::Digest;
use lru::LruCache;
use tokio::time::Instant;

/// A purge has reached every gateway by then.
const DELAY: Duration = Duration::from_millis(200);
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Recent purges, each with the moment by which all gateways have applied it.
pub(super) struct SpreadingPurges {
    names: LruCache<Digest, Instant>,
    /// The moment for the last purge that may be about any file.
    other: Instant,
}

impl SpreadingPurges {
    pub(super) fn new(now: Instant) -> Self {
        Self { names: LruCache::new(MAX_NAMES), other: now }
    }

    pub(super) fn note(&mut self, now: Instant, name: Option<Digest>) {
        let Some(name) = name else {
            self.other = now + DELAY;
            return;
        };
        if let Some((forgotten, spread_at)) = self.names.push(name, now + DELAY)
            && forgotten != name
        {
            self.other = self.other.max(spread_at);
        }
    }

    /// `None` unless a purge that may be about `key` is still spreading.
    pub(super) fn spread_at(&self, now: Instant, key: ObjectKey) -> Option<Instant> {
        let own = match key {
            ObjectKey::Name(key) => key.name.and_then(|name| self.names.peek(&name).copied()),
            ObjectKey::Hash(_) => None,
        };
        own.max(Some(self.other)).filter(|&spread| now < spread)
    }
}

#[cfg(test)]
mod tests {
    use hitgate_core::downloads::http::Resource;

    use super::*;

    #[test]
    fn an_invalidation_holds_up_only_its_name_and_a_command_or_a_flood_every_file() {
        let named =
            |name| ObjectKey::of("198.18.0.2:6346".parse().unwrap(), Resource::Name { name, target: name });
        let keys = [named(Digest::of(b"a")), named(Digest::of(b"b")), ObjectKey::Hash([1; 20])];
        let waits = |purges: &SpreadingPurges, now| keys.map(|key| purges.spread_at(now, key).is_some());
        let now = Instant::now();
        let mut purges = SpreadingPurges::new(now);
        for _ in 0..2 {
            purges.note(now, Some(Digest::of(b"a")));
        }
        assert_eq!([waits(&purges, now), waits(&purges, now + DELAY)], [[true, false, false], [false; 3]]);
        for number in 0..MAX_NAMES.get() as u64 {
            purges.note(now, Some(Digest([number; 2])));
        }
        assert_eq!(waits(&purges, now), [true; 3]);
        purges.note(now + DELAY, None);
        assert_eq!(waits(&purges, now + DELAY), [true; 3]);
    }
}

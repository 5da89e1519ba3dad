//! A whole entry away from its table and its clock, as a snapshot or another gateway gets it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::digest::{EntryKey, MuidKey, Route};
use super::entries::Entries;
use super::entry::{CachedHit, Chore, Entry, ShelfLife};
use super::{Cache, Forwarder};
use crate::time::Time;
use crate::wire::{Hit, HitResult, Ttl};

#[derive(Debug, PartialEq)]
pub(crate) struct Portable {
    pub(crate) speed_floor: u16,
    pub(crate) age: Duration,
    pub(crate) ttr: Duration,
    /// For how much longer its results may be served, if that is limited.
    pub(crate) life: Option<Duration>,
    pub(crate) needs_ttr: bool,
    pub(crate) hits: Vec<PortableHit>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct PortableHit {
    pub(crate) ttl: Ttl,
    pub(crate) hops: u8,
    /// The way for a PUSH, if it needs one. `None` stands for the entry's own neighbour.
    pub(crate) only_by: Option<Route>,
    pub(crate) payload: Bytes,
}

impl Portable {
    pub(super) fn of(now: Time, entry: &Entry) -> Self {
        let ShelfLife { until, needs_ttr } = entry.shelf_life();
        let portable = |hit: &CachedHit| PortableHit {
            ttl: hit.ttl,
            hops: hit.hops,
            only_by: hit.only_by,
            payload: hit.payload.clone(),
        };
        Self {
            speed_floor: entry.speed_floor,
            age: now.since(entry.opened),
            ttr: entry.ttr(),
            life: (until != Time::NEVER).then(|| until.since(now)),
            needs_ttr,
            hits: entry.hits().iter().map(portable).collect(),
        }
    }

    pub(crate) fn results(&self) -> impl Iterator<Item = HitResult<'_>> {
        self.hits.iter().filter_map(|hit| Hit::parse(&hit.payload)).flat_map(|hit| hit.results)
    }
}

impl Cache {
    /// Puts it in the place of whatever `key` has. False, with no entry left, unless it can be served.
    pub(super) fn settle(
        &self,
        now: Time,
        entries: &mut Entries,
        key: EntryKey,
        stand_in: &Arc<Forwarder>,
        Portable { speed_floor, age, ttr, life, needs_ttr, hits }: Portable,
    ) -> bool {
        let mut entry = Entry::new(now - age, MuidKey::NONE, stand_in.clone(), speed_floor, ttr, Chore::None);
        entry.takes_hits = false;
        entries.remove(key);
        entries.open(key, entry);
        let shelf_life = ShelfLife { until: life.map_or(Time::NEVER, |life| now + life), needs_ttr };
        let is_whole = hits.into_iter().all(|PortableHit { ttl, hops, only_by, payload }| {
            let add = |hit: Hit<'_>| {
                let cached =
                    CachedHit::new(ttl, hops, payload.clone(), &hit, only_by.unwrap_or(stand_in.route));
                entries.add_hit(key, cached, &hit, shelf_life)
            };
            Hit::parse(&payload).and_then(add).is_some_and(|bytes| bytes <= self.largest_entry())
        });
        let is_good = is_whole && entries.get(key).is_some_and(|entry| self.is_servable(now, entry));
        if !is_good {
            entries.remove(key);
        }
        is_good
    }
}

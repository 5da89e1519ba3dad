//! Entries that an operator or an INVALIDATION throws out of the cache.

use std::net::IpAddr;
use std::sync::Arc;

use hitgate_wire::{FileVersion, HitResult, Invalidation, Sha1};

use super::digest::{EntryKey, TextTag};
use super::entries::Entries;
use super::refresh::TtrHistory;
use super::{Cache, LinkEvent, Upstream};
use crate::consistency;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PurgeFilter<'a> {
    All,
    /// A search's text, whatever its letter case, spacing or word order.
    Search(&'a [u8]),
    Neighbor(IpAddr, Option<u16>),
    File(&'a [u8]),
    Hash(Sha1),
}

pub(super) struct PurgeMatcher<'a> {
    filter: PurgeFilter<'a>,
    text_tag: Option<TextTag>,
}

impl Cache {
    /// Returns the number of entries dropped. It looks at every entry, so it is no work for a link's thread.
    pub fn purge_matching(&self, filter: PurgeFilter<'_>) -> usize {
        let (matcher, mut purged) = (PurgeMatcher::new(filter), 0);
        if filter == PurgeFilter::All {
            // All shards are emptied before the slow work of freeing them.
            let mut emptied = Vec::new();
            self.entries.for_each(|entries| emptied.push(entries.take_all()));
            return emptied.iter().map(Entries::len).sum();
        }
        let mut unvisited = usize::MAX;
        self.entries.sweep(|entries| {
            let Some((key, entry)) = entries.next_below(&mut unvisited) else {
                unvisited = usize::MAX;
                return false;
            };
            if matcher.matches(key, entry.links(), entry.results()) {
                entries.remove(key);
                purged += 1;
            }
            true
        });
        purged
    }

    /// Drops the entries that list a result which `notice` outdates. Returns their number.
    pub fn on_invalidation(&self, now: Time, notice: &Invalidation<'_>) -> (usize, Vec<LinkEvent>) {
        // Noted before the purge, so that a hit on another thread meets one or the other.
        let name = self.digester.name(notice.name);
        self.invalidations.lock(name).record(now, notice);
        let is_outdated = |result: &HitResult<'_>| {
            let stated = result.version().map(|stated| (stated.origin, stated.version));
            result.name == notice.name && consistency::outdates(notice, stated)
        };
        let mut purged = 0;
        self.entries.for_each(|entries| {
            for key in entries.listing(name) {
                let Some(entry) = entries.get(key) else { continue };
                let Some(result) = entry.results().find(is_outdated) else { continue };
                // Anyone can name a file, so only a result that named the notice's origin earns a longer TTR.
                let ttr = if result.version().is_some() && self.policy.obeys_ttr() {
                    self.policy.ttr_after_invalidation(entry.ttr())
                } else {
                    self.policy.first_ttr()
                };
                entries.remember(key, TtrHistory { left_at: now, ttr, results: None });
                entries.remove(key);
                self.metrics.purges.inc();
                purged += 1;
            }
        });
        (purged, self.make_room(now))
    }

    /// Whether an INVALIDATION has outdated a result of a query that went out at `asked_at`.
    pub(super) fn is_overtaken(
        &self,
        now: Time,
        asked_at: Time,
        name: &[u8],
        version: Option<FileVersion>,
    ) -> bool {
        self.invalidations.lock(self.digester.name(name)).overtook(now, asked_at, name, version)
    }
}

impl<'a> PurgeMatcher<'a> {
    pub(super) fn new(filter: PurgeFilter<'a>) -> Self {
        let text_tag = if let PurgeFilter::Search(text) = filter { Some(TextTag::of(text)) } else { None };
        Self { filter, text_tag }
    }

    pub(super) fn matches<'e>(
        &self,
        key: EntryKey,
        mut links: impl Iterator<Item = &'e Arc<Upstream>>,
        mut results: impl Iterator<Item = HitResult<'e>>,
    ) -> bool {
        match self.filter {
            PurgeFilter::All => true,
            PurgeFilter::Search(_) => Some(key.text_tag()) == self.text_tag,
            PurgeFilter::Neighbor(address, port) => links.any(|link| link.may_lead_to(address, port)),
            PurgeFilter::File(name) => results.any(|result| result.name == name),
            PurgeFilter::Hash(hash) => results.any(|result| result.extensions.sha1() == Some(hash)),
        }
    }
}

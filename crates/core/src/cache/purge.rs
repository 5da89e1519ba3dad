//! Entries that an operator throws out of the cache.

use std::net::IpAddr;
use std::sync::Arc;

use hitgate_wire::{HitResult, Sha1};

use super::digest::{EntryKey, TextTag};
use super::entries::Entries;
use super::{Cache, Upstream};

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

//! What an operator can throw out of the cache.

use std::net::IpAddr;
use std::sync::Arc;

use super::digest::{EntryKey, TextTag};
use super::entries::Entries;
use super::{Cache, Forwarder};
use crate::wire::{HitResult, Sha1};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Selection<'a> {
    All,
    /// Whatever its letter case, spacing or word order.
    Search(&'a [u8]),
    Neighbor(IpAddr, Option<u16>),
    File(&'a [u8]),
    Hash(Sha1),
}

pub(super) struct Selector<'a> {
    selection: Selection<'a>,
    text_tag: Option<TextTag>,
}

impl Cache {
    /// Returns the number of entries dropped. It looks at every entry, so it is no work for a link's thread.
    pub(crate) fn purge_selected(&self, selection: Selection<'_>) -> usize {
        let (selector, mut purged) = (Selector::new(selection), 0);
        if selection == Selection::All {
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
            if selector.selects(key, entry.links(), entry.results()) {
                entries.remove(key);
                purged += 1;
            }
            true
        });
        purged
    }
}

impl<'a> Selector<'a> {
    pub(super) fn new(selection: Selection<'a>) -> Self {
        let text_tag = if let Selection::Search(text) = selection { Some(TextTag::of(text)) } else { None };
        Self { selection, text_tag }
    }

    pub(super) fn selects<'e>(
        &self,
        key: EntryKey,
        mut links: impl Iterator<Item = &'e Arc<Forwarder>>,
        mut results: impl Iterator<Item = HitResult<'e>>,
    ) -> bool {
        match self.selection {
            Selection::All => true,
            Selection::Search(_) => Some(key.text_tag()) == self.text_tag,
            Selection::Neighbor(address, port) => links.any(|link| link.may_lead_to(address, port)),
            Selection::File(name) => results.any(|result| result.name == name),
            Selection::Hash(hash) => results.any(|result| result.extensions.sha1() == Some(hash)),
        }
    }
}

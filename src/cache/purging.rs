//! What an operator can throw out of the cache.

use std::net::IpAddr;

use super::Cache;
use super::digest::EntryKey;
use super::entry::Entry;
use crate::wire::Sha1;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Selection<'a> {
    All,
    /// Whatever its letter case, spacing or word order.
    Search(&'a [u8]),
    Neighbor(IpAddr, Option<u16>),
    File(&'a [u8]),
    Hash(Sha1),
}

impl Cache {
    /// Returns the number of entries dropped. It looks at every entry, so it is no work for a link's thread.
    pub(crate) fn purge_selected(&self, selection: Selection<'_>) -> usize {
        let text_tag = if let Selection::Search(text) = selection { self.digester.text_tag(text) } else { 0 };
        let is_selected = |key: EntryKey, entry: &Entry| match selection {
            Selection::All => true,
            Selection::Search(_) => key.text_tag() == text_tag,
            Selection::Neighbor(address, port) => entry.links().any(|link| {
                link.neighbor.0.ip() == address && port.is_none_or(|port| port == link.neighbor.0.port())
            }),
            Selection::File(name) => entry.results().any(|result| result.name == name),
            Selection::Hash(hash) => entry.results().any(|result| result.extensions.sha1() == Some(hash)),
        };
        let mut purged = 0;
        self.entries.for_each(|entries| {
            let keys: Vec<_> = entries
                .in_order_of_use()
                .filter(|&(key, entry)| is_selected(key, entry))
                .map(|(key, _)| key)
                .collect();
            purged += keys.len();
            keys.into_iter().for_each(|key| entries.remove(key));
        });
        purged
    }
}

//! One shard of the entries, with the index that finds them by the file names they list.

use std::collections::BTreeSet;

use super::digest::{Digester, EntryKey, NameKey};
use super::entry::{CachedHit, Entry};
use super::shards::Weighed;
use super::table::Table;
use crate::time::Time;
use crate::wire::Hit;

pub(super) struct Entries {
    table: Table<EntryKey, Entry>,
    names: BTreeSet<(NameKey, EntryKey)>,
    heap_bytes: usize,
    digester: Digester,
}

impl Entries {
    pub(super) fn new(digester: Digester) -> Self {
        Self { table: Table::default(), names: BTreeSet::new(), heap_bytes: 0, digester }
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn get(&mut self, key: EntryKey) -> Option<&Entry> {
        self.table.get(key).map(|entry| &*entry)
    }

    pub(super) fn least_recently_used(&self) -> Option<(EntryKey, &Entry)> {
        self.table.oldest()
    }

    pub(super) fn open(&mut self, key: EntryKey, entry: Entry) {
        self.table.insert(key, entry);
    }

    /// Changes an entry, which counts as a use of it.
    pub(super) fn update<R>(&mut self, key: EntryKey, change: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let entry = self.table.touch(key)?;
        self.heap_bytes -= entry.heap_bytes();
        let result = change(entry);
        self.heap_bytes += entry.heap_bytes();
        Some(result)
    }

    /// Returns the memory that the entry then holds.
    pub(super) fn add_hit(
        &mut self,
        key: EntryKey,
        cached: CachedHit,
        hit: &Hit<'_>,
        good_until: Time,
    ) -> Option<usize> {
        let bytes = self.update(key, |entry| {
            entry.add_hit(cached, hit.results.len(), good_until);
            entry.heap_bytes()
        })?;
        self.names.extend(hit.results.iter().map(|result| (self.digester.name(result.name), key)));
        Some(bytes)
    }

    pub(super) fn remove(&mut self, key: EntryKey) {
        let Some(entry) = self.table.remove(key) else { return };
        self.heap_bytes -= entry.heap_bytes();
        for result in entry.hits().iter().filter_map(CachedHit::parsed).flat_map(|hit| hit.results) {
            self.names.remove(&(self.digester.name(result.name), key));
        }
    }

    pub(super) fn listing(&self, name: NameKey) -> Vec<EntryKey> {
        self.names.range((name, EntryKey::MIN)..=(name, EntryKey::MAX)).map(|&(_, key)| key).collect()
    }
}

impl Weighed for Entries {
    fn bytes(&self) -> usize {
        self.table.bytes() + self.heap_bytes
    }
}

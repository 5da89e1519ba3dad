//! What the store does for other gateways.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hitgate_core::downloads::catalog::{CachedObject, CatalogLookup, FileId, FileMeta, ObjectKey};
use hitgate_core::downloads::http::{Content, RangeSpec, Resource};
use hitgate_wire::Sha1;
use tokio::time::{Instant, timeout_at};

use super::{Fetch, Store, StoreReader, StoreWriter};

/// Enough to hash many gigabytes.
const HASH_CHECK_TIMEOUT: Duration = Duration::from_secs(60);

impl Store {
    /// From now on a whole file that has no hash gets a checksum.
    pub(in crate::downloads) fn checksum_names(&self) {
        self.checksums_names.store(true, Relaxed);
    }

    /// Unlike a plan, this waits for no fetch: that may itself be waiting for the gateway that asks.
    pub(in crate::downloads) async fn held(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: RangeSpec,
    ) -> Option<StoreReader> {
        let found = self.state.lock().catalog.look_up(self.clock.now(), source, resource, wanted);
        let CatalogLookup::Held(object) = found else { return None };
        StoreReader::open(self, object, wanted, None).await
    }

    /// Where another gateway's bytes go. `None` if they are not to be stored.
    pub(in crate::downloads) fn admit_copy(self: &Arc<Self>, content: &Content) -> Option<StoreWriter> {
        let slot = self.state.lock().catalog.admit_copy(self.clock.now(), content)?;
        StoreWriter::new(self, slot, content)
    }

    /// Where a file goes that is handed over. `None` if the store has it already, or does not take it.
    pub(in crate::downloads) fn admit_handoff(self: &Arc<Self>, meta: &FileMeta) -> Option<StoreWriter> {
        let is_here = self.state.lock().catalog.file_of(meta.key).is_some_and(|own| own.is_whole());
        match meta.key {
            _ if is_here || meta.size == 0 => None,
            ObjectKey::Hash(_) => self.admit_copy(&meta.content()),
            ObjectKey::Name(key) => {
                let fetch = Fetch::announce(self, &mut self.state.lock(), key, RangeSpec::Whole);
                let writer = fetch.take_over(&meta.content())?;
                // The name is all that it needs if it has the file by its hash.
                (!self.is_whole(writer.file())).then_some(writer)
            }
        }
    }

    pub(in crate::downloads) fn exports(&self, file: FileId) -> Vec<(FileMeta, CachedObject)> {
        self.state.lock().catalog.exports(self.clock.now(), file)
    }

    pub(in crate::downloads) async fn open_whole(
        self: &Arc<Self>,
        object: CachedObject,
    ) -> Option<StoreReader> {
        StoreReader::open(self, object, RangeSpec::Whole, None).await
    }

    pub(in crate::downloads) fn by_priority_descending(&self) -> Vec<FileId> {
        self.state.lock().catalog.by_priority_descending()
    }

    pub(in crate::downloads) fn hashes_named(&self, name: &[u8]) -> BTreeSet<Sha1> {
        self.state.lock().catalog.hashes_named(name)
    }

    pub(in crate::downloads) fn is_whole(&self, file: FileId) -> bool {
        self.state.lock().catalog.get(file).is_some_and(|record| record.is_whole())
    }

    /// Waits while a whole file is being hashed. False if it did not match, or is gone otherwise.
    pub(in crate::downloads) async fn wait_for_hash_check(&self, file: FileId) -> bool {
        let deadline = Instant::now() + HASH_CHECK_TIMEOUT;
        loop {
            let changed = self.changed.notified();
            match self.state.lock().catalog.get(file) {
                None => return false,
                Some(record) if !record.is_whole() || record.sha1().is_some() => return true,
                Some(_) => {}
            }
            if timeout_at(deadline, changed).await.is_err() {
                return false;
            }
        }
    }

    /// Drops a file that may hold wrong bytes, unless it has matched its hash.
    pub(in crate::downloads) fn discard(&self, file: FileId) {
        let catalog = &mut self.state.lock().catalog;
        if catalog.get(file).is_some_and(|record| !record.is_verified) {
            catalog.remove(file);
            self.wake_index_writer();
        }
    }

    /// Hashes a whole file again, and drops it if the disk has changed it.
    pub(in crate::downloads) async fn recheck(self: &Arc<Self>, key: ObjectKey) {
        let hashed = self.state.lock().catalog.file_of(key).and_then(|own| own.sha1().map(|_| own.id));
        if let (Some(file), store) = (hashed, self.clone()) {
            // It fails only while the daemon ends.
            let _ = tokio::task::spawn_blocking(move || store.verify(file)).await;
        }
    }
}

//! A request on its way to a source, and its reply on its way into the store.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use hitgate_core::downloads::catalog::{CachedObject, Crc, FileId, FileSlot, SourceKey};
use hitgate_core::downloads::http::{Content, RangeSpec, Reply, Validators};
use hitgate_core::time::Time;
use hitgate_wire::Sha1;
use sha1::Digest;
use tokio::sync::{Notify, watch};
use tracing::warn;

use super::in_use::InUse;
use super::{Store, StoreReader, StoreState};

/// Hashing a file up to this long takes less than waking another thread for it.
const HASHED_AT_ONCE: u64 = 64 << 10;

/// A fetch as others see it.
pub(super) struct InFlight {
    wanted: RangeSpec,
    /// Where its reply goes and which bytes it has, once it has come.
    reply: Option<(FileSlot, Range<u64>)>,
    followers: Arc<Followers>,
}

/// What a fetch shares with the requests that read its bytes as they are stored.
#[derive(Default)]
struct Followers {
    /// Each follower holds one receiver.
    progress: watch::Sender<WrittenUpTo>,
    joined: Notify,
}

/// The file holds this fetch's bytes up to here.
#[derive(Clone, Copy, Default)]
pub(super) struct WrittenUpTo(pub(super) u64);

impl InFlight {
    pub(super) fn may_bring(&self, wanted: RangeSpec) -> bool {
        self.reply.is_none() && self.wanted.includes(wanted)
    }

    /// Joins this fetch, if it is bringing `wanted`.
    pub(super) fn follow(
        &self,
        object: &CachedObject,
        wanted: RangeSpec,
    ) -> Option<watch::Receiver<WrittenUpTo>> {
        let ((slot, span), wanted) = (self.reply.as_ref()?, wanted.within(object.size));
        // A follower that starts far ahead would wait for bytes that it was promised.
        let has_reached = (span.start..=self.followers.progress.borrow().0).contains(&wanted.start);
        if *slot != object.slot || !has_reached || wanted.end > span.end {
            return None;
        }
        let progress = self.followers.progress.subscribe();
        self.followers.joined.notify_one();
        Some(progress)
    }
}

/// A request that is on its way to a source. Others for the same bytes wait for it until it is dropped.
pub(in crate::downloads) struct Fetch {
    store: Arc<Store>,
    id: (SourceKey, u64),
    asked_at: Time,
    followers: Arc<Followers>,
}

impl Fetch {
    pub(super) fn announce(
        store: &Arc<Store>,
        state: &mut StoreState,
        key: SourceKey,
        wanted: RangeSpec,
    ) -> Self {
        let followers = Arc::<Followers>::default();
        state.next_fetch_id += 1;
        let id = (key, state.next_fetch_id);
        state.in_flight.insert(id, InFlight { wanted, reply: None, followers: followers.clone() });
        Self { store: store.clone(), id, asked_at: store.clock.now(), followers }
    }

    pub(in crate::downloads) fn key(&self) -> SourceKey {
        self.id.0
    }

    /// The source said "not modified". `None` if the stale copy cannot be served after all.
    pub(in crate::downloads) async fn confirm(
        self,
        mut stale: CachedObject,
        reply: &Reply,
        wanted: RangeSpec,
    ) -> Option<StoreReader> {
        let store = self.store.clone();
        stale.time_to_refresh = Some(self.renew(&stale, reply)?);
        StoreReader::open(&store, stale, wanted, None).await
    }

    /// Holds a reply without a body against the stale copy. Returns the copy's new time to refresh, if it stands.
    pub(in crate::downloads) fn renew(self, stale: &CachedObject, reply: &Reply) -> Option<Duration> {
        let StoreState { catalog, in_flight, .. } = &mut *self.store.state.lock();
        let validators = reply.validators();
        let stands = if reply.status == 304 {
            stale.validators.is_confirmed_by(&validators)
        } else {
            stale.validators.agrees_with(&validators)
        };
        if stands && in_flight.contains_key(&self.id) {
            catalog.update_validators(self.key(), &validators);
            return catalog.confirm(self.asked_at, self.key(), stale.slot, reply.stated_ttr());
        }
        catalog.invalidate(self.key(), stale.validators.versions_behind(&validators));
        self.store.wake_index_writer();
        None
    }

    /// The source no longer has what it was asked for.
    pub(in crate::downloads) fn invalidate(self) {
        self.store.state.lock().catalog.invalidate(self.key(), 1);
        self.store.wake_index_writer();
    }

    /// `None` if the reply is not to be stored.
    pub(in crate::downloads) fn admit(self, content: &Content) -> Option<StoreWriter> {
        let slot = {
            let StoreState { catalog, in_flight, .. } = &mut *self.store.state.lock();
            let flight = in_flight.get_mut(&self.id)?;
            let slot = catalog.admit(self.asked_at, self.key(), content)?;
            self.followers.progress.send_replace(WrittenUpTo(content.span.start));
            flight.reply = Some((slot, content.span.clone()));
            slot
        };
        self.store.changed.notify_waiters();
        let mut writer = StoreWriter::new(&self.store, slot, content)?;
        writer.shared = Some(self);
        Some(writer)
    }

    /// The same for a name from another gateway. It stays fresh for no longer than it would have there,
    /// and no request follows it before it has been checked.
    pub(in crate::downloads) fn take_over(self, content: &Content) -> Option<StoreWriter> {
        let (key, fresh_until) = (self.key(), self.asked_at + content.stated_ttr.unwrap_or_default());
        let mut writer = self.admit(content)?;
        writer.store.state.lock().catalog.shorten(key, fresh_until);
        writer.shared = None;
        Some(writer)
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.store.state.lock().in_flight.remove(&self.id);
        self.store.changed.notify_waiters();
    }
}

/// Stores a body as it passes.
pub(in crate::downloads) struct StoreWriter {
    store: Arc<Store>,
    slot: FileSlot,
    /// Of the whole file.
    size: u64,
    position: u64,
    file: Option<Arc<File>>,
    shared: Option<Fetch>,
    _in_use: InUse,
}

impl StoreWriter {
    /// `None` if the file is gone.
    pub(super) fn new(store: &Arc<Store>, slot: FileSlot, content: &Content) -> Option<Self> {
        Some(Self {
            store: store.clone(),
            slot,
            size: content.size,
            position: content.span.start,
            file: None,
            shared: None,
            _in_use: InUse::new(store, slot.file)?,
        })
    }

    pub(in crate::downloads) fn file(&self) -> FileId {
        self.slot.file
    }

    /// See [`Store::settled`].
    pub(in crate::downloads) async fn wait_for_hash_check(&self) -> bool {
        self.store.wait_for_hash_check(self.slot.file).await
    }

    /// The store's own copy of the body, if it has the whole file. The servent then needs its slot at the source no more.
    pub(in crate::downloads) async fn already_held(&self, content: &Content) -> Option<StoreReader> {
        let is_held = self.store.state.lock().catalog.holds(self.slot, &(0..content.size));
        let Content { span, size, hash, validators, .. } = content.clone();
        let object = is_held.then_some(CachedObject {
            slot: self.slot,
            size,
            hash,
            validators,
            time_to_refresh: None,
        })?;
        StoreReader::open(&self.store, object, RangeSpec::Span { start: span.start, end: span.end }, None)
            .await
    }

    /// `None` once the file takes no more.
    pub(in crate::downloads) async fn write(mut self, piece: Bytes) -> Option<Self> {
        let (slot, span, file) =
            (self.slot, self.position..self.position + piece.len() as u64, self.file.take());
        self.position = span.end;
        let (written, crc) = (span.clone(), Crc::new(self.size));
        self.file = Some(
            self.store
                .on_disk(slot.file, move |store| store.write(slot, file, &written, &piece, crc))
                .await??,
        );
        if !self.store.state.lock().catalog.holds(slot, &span) {
            // Another source's bytes lie here, which those who follow this one must not get.
            self.shared = None;
        }
        if let Some(fetch) = &self.shared {
            fetch.followers.progress.send_replace(WrittenUpTo(span.end));
        }
        Some(self)
    }

    /// Completes once another request follows this fetch. All that was written so far can then be read back.
    pub(in crate::downloads) async fn followed(&self) {
        let Some(fetch) = &self.shared else { return std::future::pending().await };
        while fetch.followers.progress.receiver_count() == 0 {
            fetch.followers.joined.notified().await;
        }
    }

    /// Completes once no other request follows this fetch.
    pub(in crate::downloads) async fn unfollowed(&self) {
        if let Some(fetch) = &self.shared {
            fetch.followers.progress.closed().await;
        }
    }

    /// A reader of `span`, which this writer has written while it was followed.
    pub(in crate::downloads) fn read_back(&self, span: Range<u64>) -> Option<StoreReader> {
        let object = CachedObject {
            slot: self.slot,
            size: self.size,
            hash: None,
            validators: Validators::default(),
            time_to_refresh: None,
        };
        let wanted = RangeSpec::Span { start: span.start, end: span.end };
        StoreReader::new(&self.store, object, wanted, self.file.clone())
    }
}

impl Drop for StoreWriter {
    fn drop(&mut self) {
        self.store.save_soon(self.slot.file);
    }
}

impl Store {
    /// Blocks. `None` if the file takes no more.
    fn write(
        self: &Arc<Self>,
        slot: FileSlot,
        file: Option<Arc<File>>,
        span: &Range<u64>,
        piece: &[u8],
        mut crc: Crc,
    ) -> io::Result<Option<Arc<File>>> {
        let gaps = self.state.lock().catalog.reserve(slot, span);
        self.delete_removed_files();
        let Some(gaps) = gaps else { return Ok(None) };
        let file = file.map_or_else(|| self.folder.write(slot.file).map(Arc::new), Ok)?;
        let part =
            |gap: &Range<u64>| &piece[(gap.start - span.start) as usize..(gap.end - span.start) as usize];
        let written = gaps.iter().try_for_each(|gap| file.write_all_at(part(gap), gap.start));
        for gap in &gaps {
            crc.add(gap.start, part(gap));
        }
        let mut state = self.state.lock();
        if state.catalog.get(slot.file).is_none() {
            // It was dropped meanwhile, and opening it may have made it anew.
            drop(state);
            return self.folder.remove(slot.file).map(|()| None);
        }
        written?;
        state.catalog.add_crc(slot.file, crc);
        let awaits_hash_check = state.catalog.commit(slot, &gaps);
        let written = state.catalog.get(slot.file).filter(|record| !gaps.is_empty() && record.is_written());
        let to_hash = written
            .filter(|_| awaits_hash_check || self.checksums_names.load(Relaxed))
            .map(|record| record.size);
        drop(state);
        match (to_hash, self.clone()) {
            (None, _) => {}
            (Some(..=HASHED_AT_ONCE), _) => self.verify(slot.file),
            (Some(_), store) => drop(tokio::task::spawn_blocking(move || store.verify(slot.file))),
        }
        Ok(Some(file))
    }

    /// Blocks. Hashes what the disk gives back, not what was meant to be written.
    pub(super) fn verify(&self, file: FileId) {
        let known = self.state.lock().catalog.get(file).map(|record| (record.hash, record.checksum));
        let Some((hash, checksum)) = known else { return };
        match self.folder.read(file).and_then(sha1_of) {
            Ok(found) => {
                let is_right = hash.or(checksum).is_none_or(|expected| expected == found);
                match hash {
                    None if is_right => self.state.lock().catalog.note_checksum(file, found),
                    _ => self.state.lock().catalog.conclude(file, is_right),
                }
                if !is_right && self.warnings.is_due() {
                    warn!(
                        "a download did not match its SHA-1, and is not stored; a source or the disk gave wrong bytes"
                    );
                }
                self.save_soon(file);
            }
            Err(error) => self.fail(Some(file), &error),
        }
        self.changed.notify_waiters();
    }
}

pub(super) fn sha1_of(mut file: File) -> io::Result<Sha1> {
    let (mut hasher, mut buffer) = (sha1::Sha1::new(), [0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(Sha1(hasher.finalize().into())),
            len => hasher.update(&buffer[..len]),
        }
    }
}

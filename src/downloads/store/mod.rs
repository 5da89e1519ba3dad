//! The embedded cache: the catalog, its files on disk, and the fetches under way.
//!
//! Disk work runs on blocking threads and under a deadline. When it fails, the file is dropped and the
//! download goes on from its source.

mod fetch;
mod folder;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod index;
mod index_writer;
mod parcels;
mod reading;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

pub(super) use fetch::{Fetch, StoreWriter};
use hitgate_core::cache::PurgeFilter;
use hitgate_core::consistency::Finding;
use hitgate_core::downloads::catalog::{CachedObject, Catalog, FileId, Lookup, SourceKey};
use hitgate_core::downloads::http::{Digest, RangeSpec, Resource};
use hitgate_core::downloads::{Metrics, StoreMetrics};
use hitgate_wire::Invalidation;
use parking_lot::Mutex;
pub(super) use reading::StoreReader;
use rustix::io::Errno;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};

use self::fetch::{InFlight, Progress};
use self::folder::Folder;
use crate::sys::{Clock, LogThrottle};

/// How long a request waits for another's reply, or for a hash to be checked, before it goes out itself.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(5);
/// A disk that takes longer than this over one piece has failed.
const DISK_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("cannot use {} for the download store: {problem}", .dir.display())]
pub(crate) struct Error {
    dir: PathBuf,
    problem: folder::Error,
}

pub(super) struct Store {
    state: Mutex<State>,
    folder: Folder,
    /// Told when a fetch gets its reply or ends, and when a hash has been checked.
    news: Notify,
    index_writer: SyncSender<()>,
    sums_names: AtomicBool,
    clock: Clock,
    warnings: LogThrottle,
    metrics: StoreMetrics,
}

struct State {
    catalog: Catalog,
    flights: BTreeMap<(SourceKey, u64), InFlight>,
    next_flight: u64,
    unsaved: BTreeSet<FileId>,
}

pub(super) enum Plan {
    Serve(StoreReader),
    /// Ask the source; on condition that it has changed, if there is a stale copy.
    Fetch(Fetch, Option<CachedObject>),
}

enum Step {
    Serve(CachedObject, Option<watch::Receiver<Progress>>),
    Fetch(Fetch, Option<CachedObject>),
    Wait,
}

impl Store {
    pub(super) fn open(dir: &Path, mut catalog: Catalog, metrics: &Metrics) -> Result<Arc<Self>, Error> {
        let failed = |problem| Error { dir: dir.to_owned(), problem };
        let (folder, index, stock) = Folder::open(dir).map_err(failed)?;
        catalog.restore(stock.records, stock.last_id);
        info!("the download store in {} holds {} files", dir.display(), catalog.file_count());
        let (index_writer, wakeup) = sync_channel(1);
        let store = Arc::new(Self {
            state: Mutex::new(State {
                catalog,
                flights: BTreeMap::new(),
                next_flight: 0,
                unsaved: BTreeSet::new(),
            }),
            folder,
            news: Notify::new(),
            index_writer,
            sums_names: AtomicBool::new(false),
            clock: Clock::start(),
            warnings: LogThrottle::default(),
            metrics: metrics.store.clone(),
        });
        store.empty_trash();
        let weak = Arc::downgrade(&store);
        let thread = std::thread::Builder::new().name("store".into());
        thread
            .spawn(move || index_writer::keep(&weak, index, &wakeup))
            .map_err(|error| failed(error.into()))?;
        Ok(store)
    }

    pub(super) async fn plan(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: RangeSpec,
    ) -> Plan {
        let deadline = Instant::now() + WAIT_FOR_OTHERS;
        let mut awaited = None;
        loop {
            let news = self.news.notified();
            match self.step(source, resource, wanted, &mut awaited, Instant::now() < deadline) {
                Step::Wait => _ = timeout_at(deadline, news).await,
                Step::Fetch(fetch, stale) => return Plan::Fetch(fetch, stale),
                Step::Serve(offer, leader) => match StoreReader::open(self, offer, wanted, leader).await {
                    Some(reading) => return Plan::Serve(reading),
                    None => return Plan::Fetch(self.fetch(source, resource, wanted), None),
                },
            }
        }
    }

    /// Announces a request that is about to go to its source.
    pub(super) fn fetch(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: RangeSpec,
    ) -> Fetch {
        Fetch::announce(self, &mut self.state.lock(), SourceKey::new(source, resource), wanted)
    }

    /// Returns the number of files dropped. They have left the disk by then.
    pub(super) fn purge_matching(&self, filter: PurgeFilter<'_>) -> usize {
        let purged = self.state.lock().catalog.remove_selected(filter);
        self.empty_trash();
        purged
    }

    /// Returns the number of names dropped.
    pub(super) fn purge(&self, notice: &Invalidation<'_>) -> usize {
        let mut state = self.state.lock();
        let purged = state.catalog.purge(notice);
        // What is on its way may be the old version.
        let name = Digest::of_name(notice.name);
        let flights = state.flights.range((SourceKey::first_of(name), 0)..).map(|(&id, _)| id);
        for id in flights.take_while(|(key, _)| key.name == Some(name)).collect::<Vec<_>>() {
            state.flights.remove(&id);
        }
        self.wake_keeper();
        purged
    }

    /// How many names INVALIDATIONs have dropped so far.
    pub(super) fn purges(&self) -> u64 {
        self.metrics.purges.get()
    }

    pub(super) fn mark_names_stale(&self) {
        self.state.lock().catalog.mark_names_stale(self.clock.now());
    }

    pub(super) fn offer(&self, key: SourceKey) -> Option<CachedObject> {
        self.state.lock().catalog.offer(self.clock.now(), key)
    }

    /// Announces a request that brings no bytes.
    pub(super) fn poll(self: &Arc<Self>, key: SourceKey) -> Fetch {
        Fetch::announce(self, &mut self.state.lock(), key, RangeSpec::Last(0))
    }

    pub(super) fn note_unreachable(&self) {
        self.metrics.polls[Finding::Unreachable].inc();
    }

    /// One lock covers the look and the announcement, so that of simultaneous requests exactly one goes out.
    fn step(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: RangeSpec,
        awaited: &mut Option<u64>,
        may_wait: bool,
    ) -> Step {
        let (key, mut state) = (SourceKey::new(source, resource), self.state.lock());
        let found = state.catalog.look_up(self.clock.now(), source, resource, wanted);
        let mut flights = state.flights.range((key, 0)..=(key, u64::MAX));
        let stale = match found {
            Lookup::Held(offer) => return Step::Serve(offer, None),
            Lookup::Verifying if may_wait => return Step::Wait,
            Lookup::Listed(offer) => {
                match flights.clone().find_map(|(_, flight)| flight.bringing(&offer, wanted)) {
                    Some(leader) => return Step::Serve(offer, Some(leader)),
                    None => None,
                }
            }
            Lookup::Stale(offer) => Some(offer),
            Lookup::Verifying | Lookup::Absent => None,
        };
        // Only one reply is waited for. If that was no use, as with a place in a queue, the next will be none either.
        let is_promising =
            |id, flight: &InFlight| flight.may_bring(wanted) && awaited.is_none_or(|first| first == id);
        if let Some((&(_, id), _)) = flights.find(|&(&(_, id), flight)| may_wait && is_promising(id, flight))
        {
            *awaited = Some(id);
            return Step::Wait;
        }
        Step::Fetch(Fetch::announce(self, &mut state, key, wanted), stale)
    }

    /// `None` if the work failed, and then `file` is gone, unless it is sure to be sound.
    async fn on_disk<R: Send + 'static>(
        self: &Arc<Self>,
        file: FileId,
        work: impl FnOnce(&Arc<Self>) -> io::Result<R> + Send + 'static,
    ) -> Option<R> {
        let store = self.clone();
        let done = timeout(DISK_TIMEOUT, tokio::task::spawn_blocking(move || work(&store))).await;
        let done: io::Result<R> = async { done?? }.await;
        done.inspect_err(|error| self.fail(Some(file), error)).ok()
    }

    fn fail(&self, file: Option<FileId>, error: &io::Error) {
        let lacks_descriptors = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
        if let Some(file) = file {
            let catalog = &mut self.state.lock().catalog;
            match catalog.get(file) {
                // It was evicted or purged under the work's feet.
                None => return,
                Some(record) if lacks_descriptors && record.is_finished() => {}
                Some(_) => {
                    catalog.remove(file);
                    self.wake_keeper();
                }
            }
        }
        self.metrics.disk_errors.inc();
        if self.warnings.is_due() {
            warn!("the download store cannot use its disk, so downloads pass through uncached: {error}");
        }
    }

    fn save_soon(&self, file: FileId) {
        self.state.lock().unsaved.insert(file);
        self.wake_keeper();
    }

    fn wake_keeper(&self) {
        // If the channel is full, the keeper has been woken already.
        let _ = self.index_writer.try_send(());
    }

    /// Blocks.
    fn empty_trash(&self) {
        let trash = self.state.lock().catalog.take_trash();
        if let Some(error) = trash.into_iter().filter_map(|file| self.folder.remove(file).err()).last() {
            self.fail(None, &error);
        }
    }
}

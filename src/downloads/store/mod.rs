//! The embedded cache: the catalog, its files on disk, and the fetches under way.
//!
//! Disk work runs on blocking threads and under a deadline. When it fails, the file is dropped and the
//! download goes on from its source.

mod fetch;
mod folder;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod index;
mod keeper;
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

pub(super) use fetch::{Fetch, Filling};
use hitgate_core::cache::Selection;
use hitgate_core::consistency::Finding;
use hitgate_core::downloads::catalog::{Catalog, FileId, ListingKey, Lookup, Offer};
use hitgate_core::downloads::http::{Digest, Resource, Wanted};
use hitgate_core::downloads::{Figures, StoreFigures};
use hitgate_wire::Invalidation;
use parking_lot::Mutex;
pub(super) use reading::Reading;
use rustix::io::Errno;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};

use self::fetch::{Flight, Progress};
use self::folder::Folder;
use crate::sys::{Clock, Sparingly};

/// How long a request waits for another's reply, or for a hash to be checked, before it goes out itself.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(5);
/// A disk that takes longer than this over one piece has failed.
const DISK_PATIENCE: Duration = Duration::from_secs(10);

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
    keeper: SyncSender<()>,
    sums_names: AtomicBool,
    clock: Clock,
    warnings: Sparingly,
    figures: StoreFigures,
}

struct State {
    catalog: Catalog,
    flights: BTreeMap<(ListingKey, u64), Flight>,
    next_flight: u64,
    unsaved: BTreeSet<FileId>,
}

pub(super) enum Plan {
    Serve(Reading),
    /// Ask the source; on condition that it has changed, if there is a stale copy.
    Fetch(Fetch, Option<Offer>),
}

enum Step {
    Serve(Offer, Option<watch::Receiver<Progress>>),
    Fetch(Fetch, Option<Offer>),
    Wait,
}

impl Store {
    pub(super) fn open(dir: &Path, mut catalog: Catalog, figures: &Figures) -> Result<Arc<Self>, Error> {
        let failed = |problem| Error { dir: dir.to_owned(), problem };
        let (folder, index, stock) = Folder::open(dir).map_err(failed)?;
        catalog.restore(stock.records, stock.last_id);
        info!("the download store in {} holds {} files", dir.display(), catalog.len());
        let (keeper, bell) = sync_channel(1);
        let store = Arc::new(Self {
            state: Mutex::new(State {
                catalog,
                flights: BTreeMap::new(),
                next_flight: 0,
                unsaved: BTreeSet::new(),
            }),
            folder,
            news: Notify::new(),
            keeper,
            sums_names: AtomicBool::new(false),
            clock: Clock::start(),
            warnings: Sparingly::default(),
            figures: figures.store.clone(),
        });
        store.empty_trash();
        let weak = Arc::downgrade(&store);
        let thread = std::thread::Builder::new().name("store".into());
        thread.spawn(move || keeper::keep(&weak, index, &bell)).map_err(|error| failed(error.into()))?;
        Ok(store)
    }

    pub(super) async fn plan(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: Wanted,
    ) -> Plan {
        let deadline = Instant::now() + WAIT_FOR_OTHERS;
        let mut awaited = None;
        loop {
            let news = self.news.notified();
            match self.step(source, resource, wanted, &mut awaited, Instant::now() < deadline) {
                Step::Wait => _ = timeout_at(deadline, news).await,
                Step::Fetch(fetch, stale) => return Plan::Fetch(fetch, stale),
                Step::Serve(offer, leader) => match Reading::open(self, offer, wanted, leader).await {
                    Some(reading) => return Plan::Serve(reading),
                    None => return Plan::Fetch(self.fetch(source, resource, wanted), None),
                },
            }
        }
    }

    /// Announces a request that is about to go to its source.
    pub(super) fn fetch(self: &Arc<Self>, source: SocketAddr, resource: Resource, wanted: Wanted) -> Fetch {
        Fetch::announce(self, &mut self.state.lock(), ListingKey::new(source, resource), wanted)
    }

    /// Returns the number of files dropped. They have left the disk by then.
    pub(super) fn purge_selected(&self, selection: Selection<'_>) -> usize {
        let purged = self.state.lock().catalog.remove_selected(selection);
        self.empty_trash();
        purged
    }

    /// Returns the number of names dropped.
    pub(super) fn purge(&self, notice: &Invalidation<'_>) -> usize {
        let mut state = self.state.lock();
        let purged = state.catalog.purge(notice);
        // What is on its way may be the old version.
        let name = Digest::of_name(notice.name);
        let flights = state.flights.range((ListingKey::first_of(name), 0)..).map(|(&id, _)| id);
        for id in flights.take_while(|(key, _)| key.name == Some(name)).collect::<Vec<_>>() {
            state.flights.remove(&id);
        }
        self.wake_keeper();
        purged
    }

    /// How many names INVALIDATIONs have dropped so far.
    pub(super) fn purges(&self) -> u64 {
        self.figures.purges.get()
    }

    pub(super) fn doubt_names(&self) {
        self.state.lock().catalog.doubt_names(self.clock.now());
    }

    pub(super) fn offer(&self, key: ListingKey) -> Option<Offer> {
        self.state.lock().catalog.offer(self.clock.now(), key)
    }

    /// Announces a request that brings no bytes.
    pub(super) fn poll(self: &Arc<Self>, key: ListingKey) -> Fetch {
        Fetch::announce(self, &mut self.state.lock(), key, Wanted::Last(0))
    }

    pub(super) fn note_unreachable(&self) {
        self.figures.polls[Finding::Unreachable].inc();
    }

    /// One lock covers the look and the announcement, so that of simultaneous requests exactly one goes out.
    fn step(
        self: &Arc<Self>,
        source: SocketAddr,
        resource: Resource,
        wanted: Wanted,
        awaited: &mut Option<u64>,
        may_wait: bool,
    ) -> Step {
        let (key, mut state) = (ListingKey::new(source, resource), self.state.lock());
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
            |id, flight: &Flight| flight.may_bring(wanted) && awaited.is_none_or(|first| first == id);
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
        let done = timeout(DISK_PATIENCE, tokio::task::spawn_blocking(move || work(&store))).await;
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
        self.figures.disk_errors.inc();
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
        let _ = self.keeper.try_send(());
    }

    /// Blocks.
    fn empty_trash(&self) {
        let trash = self.state.lock().catalog.take_trash();
        if let Some(error) = trash.into_iter().filter_map(|file| self.folder.remove(file).err()).last() {
            self.fail(None, &error);
        }
    }
}

//! The HTTP side: downloads are served from the store, or through an attached cache.
//!
//! The destination is always the address that the servent dialled. `docs/downloads.md` states the rules.

mod caching;
pub(crate) mod catalog;
mod far_end;
mod figures;
pub(crate) mod http;
mod peer;
mod polling;
mod session;
mod settings;
pub(crate) mod store;
mod upstream;

pub(crate) use far_end::FarEnd;
pub(crate) use figures::{Figures, Outcome};
pub(crate) use peer::{Meter, Peer};
pub(crate) use settings::{Mode, Settings};

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use self::catalog::Catalog;
use self::polling::Poller;
use self::session::Session;
use self::store::Store;
use self::upstream::Upstream;
use crate::cache::Selection;
use crate::consistency::{Policy, Poll};
use crate::decisions::Decisions;
use crate::steering::Steering;
use crate::tally::Tally;
use crate::wire::Invalidation;

pub(crate) struct Downloads {
    backend: Backend,
    steering: Arc<Steering>,
    pub(crate) figures: Figures,
}

enum Backend {
    Store(Arc<Store>, Option<Arc<Poller>>),
    Upstream(Upstream),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("cannot find the upstream cache {0}: {1}; correct `upstream` under [downloads]")]
    Upstream(String, io::Error),
}

impl Downloads {
    /// `None` if downloads are only tunnelled. Their metrics exist either way.
    pub(crate) async fn open(
        settings: &Settings,
        policy: Policy,
        steering: Arc<Steering>,
        tally: &Tally,
    ) -> Result<Option<Self>, Error> {
        let figures = Figures::new(tally);
        let backend = match settings.mode {
            Mode::Off => return Ok(None),
            Mode::Store => {
                let is_eager = policy.obeys_ttr() && policy.settings().poll == Poll::Eager;
                let store =
                    Store::open(&settings.dir, Catalog::new(settings.max_size, policy, &figures), &figures)?;
                Backend::Store(store.clone(), is_eager.then(|| Poller::new(store)))
            }
            Mode::Upstream => {
                let resolved = Upstream::resolve(&settings.upstream, figures.upstream_failures.clone()).await;
                Backend::Upstream(
                    resolved.map_err(|error| Error::Upstream(settings.upstream.clone(), error))?,
                )
            }
        };
        Ok(Some(Self { backend, steering, figures }))
    }

    /// Serves one connection to its end. `outside` counts the bytes of any further one that this takes.
    pub(crate) async fn serve(
        &self,
        servent: &mut Peer,
        address: SocketAddr,
        source: FarEnd,
        decisions: &Decisions,
        outside: &Meter,
    ) -> io::Result<()> {
        let upstream = match &self.backend {
            Backend::Upstream(upstream) => upstream.far_end_for(address.ip(), outside),
            Backend::Store(..) => None,
        };
        let served =
            Session { downloads: self, servent, address, source, upstream, outside, decisions }.run().await;
        if served.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof) {
            // The source closed early, and the servent gets all that came before.
            servent.hang_up().await;
            return Ok(());
        }
        served
    }

    /// Returns the number of names dropped.
    pub(crate) fn purge(&self, notice: &Invalidation<'_>) -> usize {
        self.store().map_or(0, |store| store.purge(notice))
    }

    /// Returns the number of files dropped.
    pub(crate) fn purge_selected(&self, selection: Selection<'_>) -> usize {
        self.store().map_or(0, |store| store.purge_selected(selection))
    }

    fn store(&self) -> Option<&Store> {
        match &self.backend {
            Backend::Store(store, _) => Some(store),
            Backend::Upstream(_) => None,
        }
    }
}

//! The daemon's state at one moment. It names no servent and no search, so the HTTP port may show it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Console;
use crate::recall::Recall;
use crate::timeline::Timeline;
use crate::{cluster, wccp};

type ByName = BTreeMap<&'static str, u64>;

#[derive(Serialize)]
pub(crate) struct Status {
    pub(crate) version: &'static str,
    pub(crate) uptime_seconds: u64,
    pub(crate) is_intercepting: bool,
    pub(crate) hit_ratio: f64,
    pub(crate) queries: ByName,
    pub(crate) query_bytes: ByName,
    pub(crate) hit_bytes: ByName,
    /// Only while observing.
    pub(crate) recall: Option<Recall>,
    pub(crate) links: ByName,
    pub(crate) open_links: i64,
    pub(crate) cache: Usage,
    pub(crate) download_bytes: ByName,
    pub(crate) store: Option<Usage>,
    pub(crate) routers: Vec<wccp::Status>,
    pub(crate) cluster: Option<cluster::Status>,
    pub(crate) timeline: Timeline,
}

#[derive(Serialize)]
pub(crate) struct Usage {
    /// Entries or files.
    pub(crate) items: u64,
    pub(crate) bytes: u64,
    pub(crate) max_bytes: u64,
}

impl Console {
    pub(super) fn status(&self) -> Status {
        let (board, gateway) = (&self.board, &self.board.gateway);
        board.measure();
        let (cache, downloads) = (gateway.cache.figures(), board.downloads.as_ref());
        Status {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: self.started.elapsed().as_secs(),
            is_intercepting: board.intercepting().get() == 1,
            hit_ratio: cache.hit_ratio(),
            queries: cache.queries.by_name(),
            query_bytes: gateway.figures.query_bytes.by_name(),
            hit_bytes: gateway.figures.hit_bytes.by_name(),
            recall: board.recall(),
            links: gateway.figures.links.by_name(),
            open_links: board.open_links(),
            cache: Usage {
                items: cache.entries.get() as u64,
                bytes: gateway.cache.bytes() as u64,
                max_bytes: cache.memory_limit.get() as u64,
            },
            download_bytes: downloads.map(|downloads| downloads.figures.bytes.by_name()).unwrap_or_default(),
            store: downloads
                .and_then(|downloads| downloads.figures.store_usage())
                .map(|[items, bytes, max_bytes]| Usage { items, bytes, max_bytes }),
            routers: self.routers.as_ref().map(|routers| routers.borrow().clone()).unwrap_or_default(),
            cluster: board.cluster.get().map(|cluster| cluster.status()),
            timeline: self.last_hour(),
        }
    }
}

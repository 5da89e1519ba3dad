//! Collects the daemon's state at one moment.

use super::Console;
use crate::status::{Status, Usage};

impl Console {
    pub(super) fn status(&self) -> Status {
        let (board, gateway) = (&self.board, &self.board.gateway);
        board.measure();
        let (cache, downloads) = (gateway.cache.figures(), board.downloads.as_ref());
        Status {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: self.started.elapsed().as_secs(),
            is_intercepting: board.health.is_intercepting(),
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
            cluster: board.cluster.as_ref().map(|cluster| cluster.status()),
            timeline: self.last_hour(),
        }
    }
}

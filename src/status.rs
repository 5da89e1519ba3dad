//! The running daemon's state as plain data, which `admin` collects and `report` writes out.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use hitgate_core::recall::Recall;
use hitgate_core::timeline::{Count, Timeline};
use serde::Serialize;

use crate::cluster;

type ByName = BTreeMap<&'static str, u64>;

/// It names no servent and no search, so the HTTP port may show it.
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
    pub(crate) open_links: usize,
    pub(crate) cache: Usage,
    pub(crate) download_bytes: ByName,
    pub(crate) store: Option<Usage>,
    pub(crate) routers: Vec<hitgate_wccp::group::Status>,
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

/// The busiest links and neighbours. It names servents, so only the control socket shows it.
#[derive(Serialize)]
pub(crate) struct Top {
    pub(crate) open_links: usize,
    pub(crate) total: Count,
    /// In the last second.
    pub(crate) recent: Count,
    pub(crate) links: Vec<LinkRow>,
    pub(crate) neighbors: Vec<NeighborRow>,
}

#[derive(Serialize)]
pub(crate) struct LinkRow {
    pub(crate) servent: SocketAddr,
    pub(crate) neighbor: SocketAddr,
    pub(crate) kind: &'static str,
    pub(crate) age_seconds: u64,
    pub(crate) total: Count,
    pub(crate) recent: Count,
}

#[derive(Serialize)]
pub(crate) struct NeighborRow {
    pub(crate) neighbor: SocketAddr,
    pub(crate) links: u64,
    pub(crate) total: Count,
    pub(crate) recent: Count,
}

//! What the HTTP side counts.

use std::sync::Arc;

use prometheus::{IntCounter, IntGauge};
use serde::{Deserialize, Serialize};

use crate::consistency::Finding;
use crate::metrics::{Counters, Registry};

/// What became of a request. `docs/reference/downloads.md` has the rules.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::VariantArray, strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Hit,
    /// Served from the store after its origin had confirmed it.
    Revalidated,
    /// Served from another's fetch.
    Shared,
    /// Fetched, and stored as it passed.
    Miss,
    Bypass,
    Upstream,
}

pub struct Metrics {
    pub requests: Counters<Outcome>,
    pub bytes: Counters<Outcome>,
    pub upstream_failures: IntCounter,
    pub store: StoreMetrics,
}

#[derive(Clone)]
pub struct StoreMetrics {
    pub files: IntGauge,
    pub size: IntGauge,
    pub(crate) size_limit: IntGauge,
    pub evictions: IntCounter,
    pub purges: IntCounter,
    pub polls: Arc<Counters<Finding>>,
    pub hash_failures: IntCounter,
    pub disk_errors: IntCounter,
}

impl Metrics {
    /// Files, bytes and the most bytes; `None` without a store.
    pub fn store_usage(&self) -> Option<[u64; 3]> {
        Some([&self.store.files, &self.store.size, &self.store.size_limit].map(|gauge| gauge.get() as u64))
            .filter(|&[.., limit]| limit > 0)
    }

    pub fn new(registry: &Registry) -> Self {
        Self {
            requests: registry.counters(
                "hitgate_download_requests_total",
                "outcome",
                "HTTP requests from inside, by what became of them.",
            ),
            bytes: registry.counters(
                "hitgate_download_bytes_total",
                "outcome",
                "Body bytes sent inside, by where they came from.",
            ),
            upstream_failures: registry.counter(
                "hitgate_upstream_failures_total",
                "Requests that went direct because the upstream cache failed them.",
            ),
            store: StoreMetrics {
                files: registry.gauge("hitgate_store_files", "Whole and partial files in the store."),
                size: registry.gauge("hitgate_store_size_bytes", "Disk space that counts against max_size."),
                size_limit: registry
                    .gauge("hitgate_store_size_limit_bytes", "The setting max_size; zero without a store."),
                evictions: registry
                    .counter("hitgate_store_evictions_total", "Files dropped to stay within max_size."),
                purges: registry.counter("hitgate_store_purges_total", "Names dropped by an INVALIDATION."),
                polls: Arc::new(registry.counters(
                    "hitgate_store_polls_total",
                    "finding",
                    "Checks of a stored name with its source after its TTR, by what they found.",
                )),
                hash_failures: registry.counter(
                    "hitgate_store_hash_failures_total",
                    "Files thrown away because they did not match their SHA-1.",
                ),
                disk_errors: registry
                    .counter("hitgate_store_disk_errors_total", "Reads and writes of the store that failed."),
            },
        }
    }
}

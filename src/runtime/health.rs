//! Whether the daemon is taking connections. `/healthz`, systemd and WCCP's routers are told by this.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hitgate_core::metrics::Registry;
use prometheus::IntGauge;

/// Clones share one state.
#[derive(Clone)]
pub(crate) struct Health {
    is_intercepting: Arc<AtomicBool>,
    gauge: IntGauge,
}

impl Health {
    pub(crate) fn new(registry: &Registry) -> Self {
        let gauge = registry.gauge(
            "hitgate_intercepting",
            "1 while the kernel rules are in place and their lease is renewed.",
        );
        Self { is_intercepting: Arc::default(), gauge }
    }

    pub(crate) fn is_intercepting(&self) -> bool {
        self.is_intercepting.load(Relaxed)
    }

    pub(crate) fn set_intercepting(&self, is_intercepting: bool) {
        self.is_intercepting.store(is_intercepting, Relaxed);
        self.gauge.set(is_intercepting.into());
    }
}

//! The capture under one set of settings.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::cache::Concurrency;
use hitgate_core::downloads;
use hitgate_core::downloads::catalog::Catalog;
use hitgate_core::gateway::{CoreSettings, Gateway};
use hitgate_core::metrics::Registry;
use hitgate_core::recall::Recall;
use hitgate_core::time::Time;

use super::context::RunContext;
use super::coverage::Coverage;
use super::flows::Flows;
use super::observer::Observer;
use super::segment::Segment;
use super::transfers::SimulatedStore;

pub(super) struct Run {
    pub(super) ctx: RunContext,
    flows: Flows,
    next_tick: Time,
    peak_cache_bytes: usize,
}

/// What the cache did in one run.
pub struct RunResult {
    pub gateway: Arc<Gateway>,
    pub peak_cache_bytes: usize,
    pub recall: Recall,
}

impl Run {
    pub(super) fn new(settings: &CoreSettings, observer: Observer) -> Self {
        let registry = Registry::default();
        let (gateway, metrics) =
            (settings.gateway(Concurrency::One, &registry), downloads::Metrics::new(&registry));
        let store = SimulatedStore {
            catalog: Catalog::new(settings.downloads.max_size, gateway.cache.policy.clone(), &metrics),
            metrics,
        };
        let ctx = RunContext {
            now: Time::START,
            gateway,
            observer,
            store,
            coverage: Coverage::default(),
            events: VecDeque::new(),
        };
        Self {
            ctx,
            flows: Flows::new(settings.intercept.clone()),
            next_tick: Time::START,
            peak_cache_bytes: 0,
        }
    }

    pub(super) fn push(&mut self, now: Time, segment: Option<&Segment<'_>>) {
        self.ctx.now = now;
        if now >= self.next_tick {
            self.tick();
        }
        if let Some(segment) = segment {
            self.flows.push(segment, &mut self.ctx);
        }
    }

    pub(super) fn finish(mut self) -> (RunResult, RunContext) {
        self.tick();
        self.flows.finish(&mut self.ctx);
        self.ctx.gateway.cache.measure();
        let recall = self.ctx.observer.recall_tracker.recall;
        (
            RunResult { gateway: self.ctx.gateway.clone(), peak_cache_bytes: self.peak_cache_bytes, recall },
            self.ctx,
        )
    }

    fn tick(&mut self) {
        self.next_tick = self.ctx.now + Duration::from_secs(1);
        let cache = &self.ctx.gateway.cache;
        self.peak_cache_bytes = self.peak_cache_bytes.max(cache.bytes());
        self.ctx.events.extend(cache.expire(self.ctx.now));
        self.flows.tick(&mut self.ctx);
    }
}

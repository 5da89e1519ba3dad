//! The capture under one set of settings.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::cache::Callers;
use hitgate_core::downloads;
use hitgate_core::downloads::catalog::Catalog;
use hitgate_core::gateway::{CoreSettings, Gateway};
use hitgate_core::recall::Recall;
use hitgate_core::tally::Tally;
use hitgate_core::time::Time;

use super::context::Bench;
use super::coverage::Coverage;
use super::flows::Flows;
use super::observer::Observer;
use super::segment::Segment;
use super::transfers::Ledger;

pub(super) struct Trial {
    pub(super) bench: Bench,
    flows: Flows,
    next_tick: Time,
    peak_cache_bytes: usize,
}

/// What the cache did in one trial.
pub struct Effect {
    pub gateway: Arc<Gateway>,
    pub peak_cache_bytes: usize,
    pub recall: Recall,
}

impl Trial {
    pub(super) fn new(config: &CoreSettings, observer: Observer) -> Self {
        let tally = Tally::default();
        let (gateway, figures) = (config.gateway(Callers::One, &tally), downloads::Figures::new(&tally));
        let ledger = Ledger {
            catalog: Catalog::new(config.downloads.max_size, gateway.cache.policy.clone(), &figures),
            figures,
        };
        let bench = Bench {
            now: Time::START,
            gateway,
            observer,
            ledger,
            coverage: Coverage::default(),
            mail: VecDeque::new(),
        };
        Self {
            bench,
            flows: Flows::new(config.intercept.clone()),
            next_tick: Time::START,
            peak_cache_bytes: 0,
        }
    }

    pub(super) fn push(&mut self, now: Time, segment: Option<&Segment<'_>>) {
        self.bench.now = now;
        if now >= self.next_tick {
            self.tick();
        }
        segment.into_iter().for_each(|segment| self.flows.push(segment, &mut self.bench));
    }

    pub(super) fn finish(mut self) -> (Effect, Bench) {
        self.tick();
        self.flows.finish(&mut self.bench);
        self.bench.gateway.cache.measure();
        let recall = self.bench.observer.kept_back.recall;
        (
            Effect { gateway: self.bench.gateway.clone(), peak_cache_bytes: self.peak_cache_bytes, recall },
            self.bench,
        )
    }

    fn tick(&mut self) {
        self.next_tick = self.bench.now + Duration::from_secs(1);
        let cache = &self.bench.gateway.cache;
        self.peak_cache_bytes = self.peak_cache_bytes.max(cache.bytes());
        self.bench.mail.extend(cache.expire(self.bench.now));
        self.flows.tick(&mut self.bench);
    }
}

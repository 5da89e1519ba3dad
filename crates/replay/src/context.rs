//! What the connections of one run share.

use std::collections::VecDeque;
use std::sync::Arc;

use hitgate_core::cache::LinkEvent;
use hitgate_core::gateway::Gateway;
use hitgate_core::time::Time;

use super::coverage::Coverage;
use super::observer::Observer;
use super::transfers::SimulatedStore;

pub(super) struct RunContext {
    pub(super) now: Time,
    pub(super) gateway: Arc<Gateway>,
    pub(super) observer: Observer,
    pub(super) store: SimulatedStore,
    pub(super) coverage: Coverage,
    pub(super) events: VecDeque<LinkEvent>,
}

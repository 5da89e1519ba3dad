//! What the connections of one run share.

use std::collections::VecDeque;
use std::sync::Arc;

use hitgate_core::cache::Mail;
use hitgate_core::gateway::Gateway;
use hitgate_core::time::Time;

use super::coverage::Coverage;
use super::observer::Observer;
use super::transfers::Ledger;

pub(super) struct Bench {
    pub(super) now: Time,
    pub(super) gateway: Arc<Gateway>,
    pub(super) observer: Observer,
    pub(super) ledger: Ledger,
    pub(super) coverage: Coverage,
    pub(super) mail: VecDeque<Mail>,
}

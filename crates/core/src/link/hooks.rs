//! How a driver follows a link's messages, and the two places where it may step in.

use std::sync::Arc;

use hitgate_wire::{Frame, Invalidation, Role};

use crate::cache::{QueryDecision, Upstream};
use crate::side::{PerSide, Side};
use crate::time::Time;

/// Is told what a link does, and changes nothing.
pub trait Observer {
    /// Any message of a link whose ends have these roles, before anything is done with it.
    fn on_message(&mut self, _roles: PerSide<Option<Role>>, _from: Side, _message: &Frame<'_>) {}

    /// The cache has decided on a query from inside.
    fn on_decision(&mut self, _query: &Frame<'_>, _decision: &QueryDecision) {}

    /// A query from inside that had joined a search went out after all.
    fn on_resend(&mut self, _query: &Frame<'_>) {}

    /// The gateway made this hit for a query from inside.
    fn on_served_hit(&mut self, _hit: &Frame<'_>) {}

    /// The cache has applied this INVALIDATION, so other stores should too.
    fn on_invalidation(&mut self, _notice: &Invalidation<'_>) {}
}

/// An observer that may also change what a link does.
pub trait Hooks: Observer {
    /// Whether a query from inside is to wait for a `LinkEventKind::LookupDone`. It must not unless it `may_wait`.
    fn defer_query(
        &mut self,
        _now: Time,
        _link: &Arc<Upstream>,
        _query: &Frame<'_>,
        _may_wait: bool,
    ) -> bool {
        false
    }

    /// Whether a hit from outside is to be processed. A replay drops those of queries that would not have gone out.
    fn filter_hit(&mut self, _hit: &Frame<'_>) -> bool {
        true
    }
}

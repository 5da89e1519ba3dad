//! The state that all links of one gateway share, and the settings that it is made from.

mod figures;
mod settings;

use std::sync::Arc;

pub use figures::{Direction, Figures, LinkKind, Notice};
pub use settings::{CoreSettings, Intercepted};

use crate::cache::Cache;
use crate::steering::Steering;

/// Made by [`CoreSettings::gateway`].
pub struct Gateway {
    pub cache: Cache,
    pub steering: Arc<Steering>,
    pub figures: Figures,
}

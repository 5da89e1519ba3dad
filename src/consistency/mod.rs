//! When a cached result may no longer be true.

mod notices;
mod ttr;

pub(crate) use notices::Notices;
pub use ttr::TtrRule;

use std::time::Duration;

use serde::Deserialize;

use crate::spelling;
use crate::wire::{FileVersion, Invalidation, ServentId};

/// The table `[consistency]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "spelling::word")]
    pub(crate) mode: Mode,
    #[serde(deserialize_with = "spelling::duration")]
    pub(crate) ttr: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { mode: Mode::Hybrid, ttr: Duration::from_secs(300) }
    }
}

/// For how long a source's word holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub(crate) mode: Mode,
    pub(crate) ttr: Duration,
    /// Takes the place of the TTR in the modes that obey none.
    pub(crate) lifetime: Duration,
}

impl Policy {
    pub(crate) fn download_ttr(&self, stated: Option<Duration>) -> Duration {
        if matches!(self.mode, Mode::Hybrid | Mode::Pull) {
            stated.unwrap_or(self.ttr)
        } else {
            self.lifetime
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Mode {
    #[default]
    Hybrid,
    Push,
    Pull,
    Off,
}

impl Mode {
    pub(crate) fn obeys_invalidation(self) -> bool {
        matches!(self, Self::Hybrid | Self::Push)
    }

    /// For how long a result may be served, if its origin says so and this mode listens.
    pub(crate) fn time_to_refresh(self, version: Option<FileVersion>) -> Option<Duration> {
        let seconds = version?.time_to_refresh;
        (matches!(self, Self::Hybrid | Self::Pull) && seconds > 0)
            .then(|| Duration::from_secs(seconds.into()))
    }
}

/// Whether `notice` outdates a result of the same name. One that states no version may be any.
pub(crate) fn outdates(notice: &Invalidation<'_>, stated: Option<(ServentId, u32)>) -> bool {
    stated.is_none_or(|(origin, version)| origin == notice.origin && version < notice.version)
}

//! When a cached result may no longer be true.

mod notices;

pub(crate) use notices::Notices;

use std::time::Duration;

use serde::Deserialize;

use crate::spelling;
use crate::wire::{FileVersion, Invalidation};

/// The table `[consistency]`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "spelling::word")]
    pub(crate) mode: Mode,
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
pub(crate) fn outdates(notice: &Invalidation<'_>, result: Option<FileVersion>) -> bool {
    result.is_none_or(|stated| stated.origin == notice.origin && stated.version < notice.version)
}

//! `hitgate rules`

use super::{SettingsFile, print};
use crate::net;

pub(super) fn run(settings: &SettingsFile) -> anyhow::Result<()> {
    print(&net::ruleset(&settings.load()?.intercept))
}

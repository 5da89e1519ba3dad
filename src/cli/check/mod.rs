//! `hitgate check`

mod preflight;

use super::{SettingsFile, print, tell};
use crate::cluster::Cluster;

pub(super) fn run(settings: &SettingsFile) -> anyhow::Result<()> {
    let config = settings.load()?;
    config.wccp_password()?;
    Cluster::check(&config.active_cluster(), &config.cluster_credentials()?)?;
    for warning in preflight::warnings(&config) {
        tell(&format!("warning: {warning}"));
    }
    let intercept = &config.intercept;
    print(&format!(
        "{} is valid: {} of ports {} from {:?}, with a cache of {}\n",
        settings.config.display(),
        intercept.mode,
        intercept.all_ports(),
        intercept.inside,
        bytesize::ByteSize(config.cache.max_memory),
    ))
}

//! `hitgate check`

use super::{SettingsFile, print};

pub(super) fn run(settings: &SettingsFile) -> anyhow::Result<()> {
    let config = settings.load()?;
    config.wccp_password()?;
    let intercept = &config.intercept;
    print(&format!(
        "{} is valid: {} of ports {:?} from {:?}, with a cache of {}\n",
        settings.config.display(),
        intercept.mode,
        intercept.ports,
        intercept.inside,
        bytesize::ByteSize(config.cache.max_memory),
    ))
}

//! The table `[downloads]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::rewrite::Rewrite;
use crate::settings::{InvalidSetting, de};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "de::word")]
    pub mode: Mode,
    #[serde(deserialize_with = "de::word")]
    rewrite: Rewrite,
    pub dir: PathBuf,
    #[serde(deserialize_with = "de::size")]
    pub max_size: u64,
    #[serde(deserialize_with = "de::host_and_port")]
    pub upstream: String,
    #[serde(deserialize_with = "de::duration")]
    pub hand_over: Duration,
    pub deny_file: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    Off,
    Store,
    Upstream,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Off,
            rewrite: Rewrite::Local,
            dir: "/var/cache/hitgate".into(),
            max_size: 10 << 30,
            upstream: "127.0.0.1:3128".into(),
            hand_over: Duration::from_secs(30),
            deny_file: PathBuf::new(),
        }
    }
}

impl Settings {
    pub fn rewrite(&self) -> Rewrite {
        if self.mode == Mode::Off { Rewrite::Never } else { self.rewrite }
    }

    pub fn validate(&self) -> Result<(), InvalidSetting> {
        InvalidSetting::unless(
            !self.dir.as_os_str().is_empty() && !self.dir.starts_with("~"),
            ("downloads", "dir"),
            r#"`dir` must name a folder, without "~", such as "/var/cache/hitgate""#,
        )?;
        InvalidSetting::unless(
            self.max_size >= 1_000_000,
            ("downloads", "max_size"),
            format_args!(
                r#"max_size is {} bytes, and the least is 1MB; give a unit, as in "10GiB""#,
                self.max_size
            ),
        )
    }
}

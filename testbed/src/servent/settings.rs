//! A servent's settings, and their file.

use std::fs;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::Role;
use super::overlay::{MAX_LINKS, MAX_TTL};

const MAX_QUERY_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub listen: SocketAddrV4,
    pub neighbors: Vec<SocketAddrV4>,
    /// Holds `own/`, `copies/` and `state.json`.
    pub dir: PathBuf,
    pub push: bool,
    pub pull: bool,
    /// What it states for its own files.
    #[serde(deserialize_with = "duration")]
    pub ttr: Duration,
    pub ttl: u8,
    pub deflate: bool,
    pub role: Role,
    /// How long an ultrapeer waits before it sends a leaf's query on one more link.
    #[serde(deserialize_with = "duration")]
    pub query_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: SocketAddrV4::new([127, 0, 0, 1].into(), 6346),
            neighbors: Vec::new(),
            dir: PathBuf::new(),
            push: true,
            pull: true,
            ttr: Duration::from_secs(300),
            ttl: 7,
            deflate: true,
            role: Role::Flat,
            query_interval: Duration::from_millis(200),
        }
    }
}

impl Settings {
    /// `dir` counts from the file's folder.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let settings: Self = toml::from_str(&fs::read_to_string(path)?)?;
            settings.check()?;
            Ok(Self { dir: path.parent().unwrap_or(path).join(&settings.dir), ..settings })
        };
        read().with_context(|| format!("cannot use the settings in {}", path.display()))
    }

    pub(super) fn check(&self) -> Result<()> {
        let Self { listen, ttl, ttr, neighbors, query_interval, .. } = self;
        ensure!(
            !listen.ip().is_unspecified(),
            "`listen` is {listen}, but hits must name it; give one address of this machine"
        );
        ensure!((1..=MAX_TTL).contains(ttl), "`ttl` is {ttl}; give 1 to {MAX_TTL}");
        ensure!(
            ttr.subsec_nanos() == 0 && (1..=u32::MAX.into()).contains(&ttr.as_secs()),
            "`ttr` is {ttr:?}; give whole seconds, from 1 to {}",
            u32::MAX
        );
        ensure!(
            *query_interval <= MAX_QUERY_INTERVAL,
            "`query_interval` is {query_interval:?}; give at most an hour"
        );
        ensure!(neighbors.len() <= MAX_LINKS, "`neighbors` is too long; give at most {MAX_LINKS}");
        ensure!(!neighbors.contains(listen), "`neighbors` holds {listen}, which is this servent; remove it");
        Ok(())
    }
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let parsed = match toml::Value::deserialize(from)? {
        toml::Value::Integer(seconds) => u64::try_from(seconds).ok().map(Duration::from_secs),
        toml::Value::String(text) => humantime::parse_duration(&text).ok(),
        _ => None,
    };
    parsed.ok_or_else(|| D::Error::custom(r#"give a duration such as "5m", or a number of seconds"#))
}

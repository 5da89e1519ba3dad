//! Applies a changed settings file to the running daemon, with its links and cache as they are.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::config::{Config, Purpose};
use crate::net::NetContext;

const FIXED_TABLES: [&str; 5] = ["intercept", "downloads", "wccp", "cluster", "admin"];
const FIXED_KEYS: [(&str, &str); 3] = [("cache", "mode"), ("cache", "state_dir"), ("consistency", "poll")];

pub(super) struct Reloader {
    path: PathBuf,
    /// The settings at start. The lock keeps two reloads from mixing.
    started_with: Mutex<toml::Table>,
    drain: Mutex<Duration>,
    context: Arc<NetContext>,
}

impl Reloader {
    pub(super) fn new(path: &Path, text: &str, drain: Duration, context: Arc<NetContext>) -> Self {
        Self {
            path: path.to_owned(),
            started_with: Mutex::new(text.parse().unwrap_or_default()),
            drain: Mutex::new(drain),
            context,
        }
    }

    /// The setting `drain`, as last loaded.
    pub(super) fn drain(&self) -> Duration {
        *self.drain.lock()
    }

    /// Returns the changed settings that need a restart.
    pub(super) fn reload(&self) -> Result<Vec<String>, String> {
        let started_with = self.started_with.lock();
        let (config, text) = Config::load_with_text(&self.path, Purpose::Intercept).map_err(|error| {
            warn!("the old settings stay: {error}");
            format!("the old settings stay: {error}")
        })?;
        self.context.gateway.cache.reload(config.cache, config.consistency);
        *self.drain.lock() = config.links.drain;
        self.context.reload(config.links);
        let waiting = needing_restart(&started_with, &text.parse().unwrap_or_default());
        match &waiting[..] {
            [] => info!("reloaded {}", self.path.display()),
            _ => warn!("reloaded {}, but these need a restart: {}", self.path.display(), waiting.join(", ")),
        }
        Ok(waiting)
    }
}

/// Each key is read on its own, so that another spelling of the same value is no change.
fn needing_restart(old: &toml::Table, new: &toml::Table) -> Vec<String> {
    let written = [old, new].into_iter().flatten().flat_map(|(table, keys)| {
        keys.as_table().into_iter().flatten().map(move |(key, _)| (&**table, &**key))
    });
    let fixed: BTreeSet<_> =
        written.filter(|setting| FIXED_TABLES.contains(&setting.0) || FIXED_KEYS.contains(setting)).collect();
    let meaning = |file: &toml::Table, (table, key): (&str, &str)| {
        let value = file.get(table).and_then(|keys| keys.get(key));
        let alone: toml::Table = value.map(|value| (key.to_owned(), value.clone())).into_iter().collect();
        toml::Table::from_iter([(table.to_owned(), alone.into())]).try_into::<Config>().ok()
    };
    fixed
        .into_iter()
        .filter(|&setting| meaning(old, setting) != meaning(new, setting))
        .map(|(table, key)| format!("{table}.{key}"))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fixed_setting_with_another_value_needs_a_restart() {
        let old = "intercept = { inside = '10.1.0.1/24', mode = 'tproxy' }\ncache.lifetime = 60\nadmin.listen = '127.0.0.1:1'";
        let new = "intercept = { inside = ['10.1.0.0/24'], ports = 7 }\ncache = { lifetime = 99, mode = 'observe' }";
        assert_eq!(
            needing_restart(&old.parse().unwrap(), &new.parse().unwrap()),
            ["admin.listen", "cache.mode", "intercept.ports"]
        );
    }
}

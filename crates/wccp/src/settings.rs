//! The table `[wccp]`.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use hitgate_core::settings::{InvalidSetting, de};
use serde::Deserialize;

use super::element::Service;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "de::ipv4_addresses")]
    pub routers: Vec<Ipv4Addr>,
    pub service: u8,
    pub(crate) return_service: u8,
    pub password_file: PathBuf,
    pub weight: u16,
    #[serde(deserialize_with = "de::word")]
    pub forwarding: Transport,
    #[serde(deserialize_with = "de::word")]
    pub returning: Transport,
    #[serde(deserialize_with = "de::word")]
    pub assignment: Distribution,
    #[serde(deserialize_with = "de::duration")]
    pub interval: Duration,
}

/// How packets travel between a router and a cache. The numbers are the protocol's bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr, serde::Serialize)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    Auto = 3,
    Gre = 1,
    L2 = 2,
}

/// How a router picks a cache for a packet. The numbers are the protocol's bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr, serde::Serialize)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum Distribution {
    Auto = 3,
    Hash = 1,
    Mask = 2,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            routers: Vec::new(),
            service: 63,
            return_service: 64,
            password_file: PathBuf::new(),
            weight: 100,
            forwarding: Transport::Auto,
            returning: Transport::Auto,
            assignment: Distribution::Auto,
            interval: Duration::from_secs(10),
        }
    }
}

impl Settings {
    pub fn validate(&self, ports: &[u16]) -> Result<(), InvalidSetting> {
        let require = |holds, key, problem: &str| InvalidSetting::unless(holds, ("wccp", key), problem);
        require(self.routers.len() <= 32, "routers", "a service group has at most 32 routers")?;
        require(
            self.routers.is_empty() || ports.len() <= 8,
            "routers",
            "WCCP redirects at most 8 ports, 9346 included; shorten `ports`",
        )?;
        for (key, id) in [("service", self.service), ("return_service", self.return_service)] {
            require((51..255).contains(&id), key, "a dynamic service has a number from 51 to 254")?;
            require(self.service != self.return_service, key, "`service` and `return_service` must differ")?;
        }
        require(self.weight > 0, "weight", "`weight` must be at least 1")?;
        let sensible = Duration::from_millis(100)..=Duration::from_secs(10);
        require(
            sensible.contains(&self.interval),
            "interval",
            "`interval` must be from 100ms to 10s, or routers drop the cache",
        )
    }

    pub fn needs_tunnel(&self) -> bool {
        !self.routers.is_empty() && (self.forwarding, self.returning) != (Transport::L2, Transport::L2)
    }

    /// Both hash on the outside address, so that a neighbour's packets meet at one cache in both directions.
    pub fn services(&self, ports: &[u16], needs_return: bool) -> Vec<Service> {
        const TCP: u8 = 6;
        let service = |id, flags| Service {
            is_dynamic: 1,
            id,
            priority: 240,
            protocol: TCP,
            flags: flags | Service::HAS_PORTS,
            ports: std::array::from_fn(|index| ports.get(index).copied().unwrap_or(0)),
        };
        let returning = service(self.return_service, Service::HASHES_SOURCE | Service::PORTS_ARE_SOURCE);
        [service(self.service, Service::HASHES_DESTINATION)]
            .into_iter()
            .chain(needs_return.then_some(returning))
            .collect()
    }
}

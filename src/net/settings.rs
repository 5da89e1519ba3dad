//! The tables `[intercept]` and `[links]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hitgate_core::gateway::Intercepted;
use hitgate_core::rewrite::CACHE_PORT;
pub(crate) use hitgate_core::settings::InterceptMode as Mode;
use hitgate_core::settings::{InvalidSetting, Ports, de};
use ipnet::IpNet;
use serde::Deserialize;

use super::sockets;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct InterceptSettings {
    #[serde(deserialize_with = "de::networks")]
    pub(crate) inside: Vec<IpNet>,
    #[serde(deserialize_with = "de::word")]
    pub(crate) mode: Mode,
    /// `None` stands for the mode's default.
    #[serde(deserialize_with = "de::ports")]
    pub(crate) ports: Option<Ports>,
    #[serde(deserialize_with = "de::networks")]
    pub(crate) exclude: Vec<IpNet>,
    pub(crate) inbound: bool,
    pub(crate) manage_rules: bool,
    #[serde(deserialize_with = "de::port")]
    pub(crate) listen_port: u16,
    pub(crate) mark: u32,
    pub(crate) route_table: u32,
    /// This and the next follow from `[downloads]`.
    #[serde(skip)]
    pub(crate) takes_cache_port: bool,
    #[serde(skip)]
    pub(crate) caches_downloads: bool,
    /// Follows from `[wccp]`.
    #[serde(skip)]
    pub(crate) is_beside_router: bool,
    /// Follows from the way to a WCCP router.
    #[serde(skip)]
    pub(crate) max_segment: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(super) fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub(super) fn version(self) -> u8 {
        if self == Self::V4 { 4 } else { 6 }
    }
}

impl Default for InterceptSettings {
    fn default() -> Self {
        Self {
            inside: Vec::new(),
            mode: Mode::Tproxy,
            ports: None,
            exclude: Vec::new(),
            inbound: true,
            manage_rules: true,
            listen_port: 16346,
            mark: 0x0040_0000,
            route_table: 6346,
            takes_cache_port: false,
            caches_downloads: false,
            is_beside_router: false,
            max_segment: None,
        }
    }
}

impl InterceptSettings {
    /// A replay needs none of this, so it is checked apart from the other tables.
    pub(crate) fn validate(&self) -> Result<(), InvalidSetting> {
        let require = |holds, key, problem: &str| InvalidSetting::unless(holds, ("intercept", key), problem);
        require(
            !self.inside.is_empty(),
            "inside",
            r#"`inside` must name your own networks: under [intercept], write for example inside = ["10.1.0.0/24"]"#,
        )?;
        for network in &self.inside {
            let is_excluded = self.exclude.iter().any(|excluded| excluded.contains(network));
            require(
                !is_excluded,
                "exclude",
                &format!("`exclude` covers all of {network}; take that out of one of the lists"),
            )?;
            if let Some(cure) = why_never_forwarded(network) {
                require(
                    false,
                    "inside",
                    &format!("`inside` names {network}, which can match no forwarded packet; {cure}"),
                )?;
            }
        }
        require(!self.ports().is_empty(), "ports", "`ports` is empty; Gnutella's usual port is 6346")?;
        require(
            self.mode == Mode::Takeover || self.ports() != Ports::any(),
            "ports",
            r#"only mode = "takeover" can look at any port; set that, or list the servents' ports"#,
        )?;
        require(
            !self.diverted_ports().contains(&self.listen_port),
            "listen_port",
            "`listen_port` is where the daemon itself listens, and must not be one of `ports` or 9346",
        )?;
        require(self.mark != 0, "mark", "`mark` needs a bit that nothing else uses, such as 0x400000")?;
        require(
            !matches!(self.route_table, 0 | 252..=255 | u32::MAX),
            "route_table",
            "`route_table` or the next number names one of the kernel's own tables; choose an unused number, such as 6346",
        )
    }

    pub(crate) fn ports(&self) -> Ports {
        self.ports.clone().unwrap_or_else(|| self.mode.default_ports())
    }

    /// `ports`, and the one that downloads are steered to.
    pub(crate) fn all_ports(&self) -> Ports {
        if self.takes_cache_port { self.ports().with(CACHE_PORT) } else { self.ports() }
    }

    /// The ports whose connections are handed to the listener at their SYN.
    pub(super) fn diverted_ports(&self) -> Ports {
        match self.mode {
            Mode::Tproxy | Mode::Redirect => self.all_ports(),
            Mode::Takeover if self.takes_cache_port => Ports::only(CACHE_PORT),
            Mode::Takeover => Ports::default(),
        }
    }

    pub(crate) fn intercepted(&self) -> Intercepted {
        Intercepted {
            inside: self.inside.clone(),
            exclude: self.exclude.clone(),
            mode: self.mode,
            ports: self.ports(),
            inbound: self.inbound && self.mode == Mode::Takeover,
        }
    }

    pub(crate) fn listen_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.families().map(|family| sockets::listen_address(self, family))
    }

    pub(super) fn is_inside(&self, address: IpAddr) -> bool {
        self.inside.iter().any(|network| network.contains(&address))
    }

    pub(super) fn networks(&self, family: Family) -> impl Iterator<Item = &IpNet> {
        self.inside.iter().filter(move |network| Family::of(network.addr()) == family)
    }

    /// The families that `inside` names; nothing is set up for the other.
    pub(super) fn families(&self) -> impl Iterator<Item = Family> {
        [Family::V4, Family::V6].into_iter().filter(|&family| self.networks(family).next().is_some())
    }
}

/// The cure for a network whose addresses are the source of no packet that a gateway forwards.
fn why_never_forwarded(network: &IpNet) -> Option<&'static str> {
    const OWN_NETWORK: &str = r#"name the network that the servents are in, such as "10.1.0.0/24""#;
    let is_within = |others: &[&str]| {
        others.iter().flat_map(|other| other.parse()).any(|other: IpNet| other.contains(network))
    };
    if is_within(&["::ffff:0:0/96"]) {
        Some(r#"write an IPv4 network in the ordinary way, as in "10.1.0.0/24""#)
    } else if is_within(&[
        "0.0.0.0/8",
        "127.0.0.0/8",
        "224.0.0.0/4",
        "255.255.255.0/24",
        "::/127",
        "fe80::/10",
        "ff00::/8",
    ]) {
        Some(OWN_NETWORK)
    } else {
        None
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LinkSettings {
    pub(crate) max_total: usize,
    pub(crate) max_per_address: usize,
    /// `None` stands for `"auto"`.
    #[serde(deserialize_with = "de::size_or_auto")]
    max_memory: Option<u64>,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) handshake_timeout: Duration,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) keepalive: Duration,
    #[serde(deserialize_with = "de::duration")]
    pub(crate) drain: Duration,
}

impl Default for LinkSettings {
    fn default() -> Self {
        Self {
            max_total: 16_384,
            max_per_address: 4096,
            max_memory: None,
            handshake_timeout: Duration::from_secs(60),
            keepalive: Duration::from_secs(60),
            drain: Duration::from_secs(10),
        }
    }
}

impl LinkSettings {
    const OTHER_FILES: u64 = 128;

    /// Unless it is set, half of the memory that the machine or the cgroup gives the daemon.
    pub(super) fn max_memory(&self) -> usize {
        let bytes = self.max_memory.unwrap_or_else(|| crate::sys::memory::available() / 2);
        usize::try_from(bytes).unwrap_or(usize::MAX)
    }

    pub(crate) fn open_files_needed(&self, caches_downloads: bool) -> u64 {
        (self.max_total as u64)
            .saturating_add(self.max_total.div_ceil(7) as u64)
            .saturating_mul(Self::files_each(caches_downloads))
            .saturating_add(Self::OTHER_FILES)
    }

    /// `max_total`, or fewer if so many would not fit in the limit on open files.
    pub(super) fn links_that_fit(&self, open_files: u64, caches_downloads: bool) -> usize {
        let fit = open_files.saturating_sub(Self::OTHER_FILES) / Self::files_each(caches_downloads);
        // An eighth is kept for connections that come before the kernel has learnt of the limit.
        usize::try_from(fit - fit / 8).unwrap_or(usize::MAX).clamp(1, self.max_total)
    }

    fn files_each(caches_downloads: bool) -> u64 {
        2 + u64::from(caches_downloads)
    }

    pub(crate) fn validate(&self) -> Result<(), InvalidSetting> {
        for (key, limit) in [("max_total", self.max_total), ("max_per_address", self.max_per_address)] {
            InvalidSetting::unless(limit > 0, ("links", key), format_args!("`{key}` must be at least 1"))?;
        }
        InvalidSetting::unless(
            self.max_memory.is_none_or(|bytes| bytes >= 4 << 20),
            ("links", "max_memory"),
            r#"`max_memory` must be at least 4MiB; give a unit, as in "512MiB""#,
        )?;
        // The kernel takes keep-alive times of up to 32,767 seconds.
        let sensible = Duration::from_secs(1)..=Duration::from_secs(9 * 3600);
        for (key, span) in [("handshake_timeout", self.handshake_timeout), ("keepalive", self.keepalive)] {
            InvalidSetting::unless(
                sensible.contains(&span),
                ("links", key),
                format_args!("`{key}` must be from 1s to 9h"),
            )?;
        }
        Ok(())
    }
}

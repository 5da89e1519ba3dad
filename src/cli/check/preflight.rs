//! Looks for what on this machine would stop traffic or keep the daemon from starting. It changes nothing.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use hitgate_core::downloads;
use rustix::fs::{Access, access};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::config::Config;
use crate::net;
use crate::sys::kernel;

/// Each names its cure.
pub(crate) fn warnings(config: &Config) -> Vec<String> {
    let checks = [privileges, programs, forwarding, source_checks, ports, open_files, folders];
    checks.into_iter().flat_map(|check| check(config)).collect()
}

fn privileges(config: &Config) -> Vec<String> {
    let held = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    let needed = [
        (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN", true),
        (CapabilitySet::NET_RAW, "CAP_NET_RAW", config.wccp.needs_tunnel()),
    ];
    let missing =
        needed.into_iter().filter(|&(capability, _, is_needed)| is_needed && !held.contains(capability));
    missing
        .map(|(_, name, _)| {
            format!("this user lacks {name}; run the daemon as root or by its systemd unit, which grants it")
        })
        .collect()
}

fn programs(config: &Config) -> Vec<String> {
    let missing = ["nft", "ip"].into_iter().filter(|program| kernel::locate(program).is_none());
    let tun = (config.wccp.needs_tunnel() && !Path::new("/dev/net/tun").exists())
        .then(|| "GRE needs /dev/net/tun; run: modprobe tun".to_owned());
    missing.map(|program| kernel::Error::NotInstalled(program).to_string()).chain(tun).collect()
}

fn forwarding(config: &Config) -> Vec<String> {
    let switches = [(true, "net.ipv4.ip_forward"), (false, "net.ipv6.conf.all.forwarding")];
    let needed = switches.into_iter().filter(|&(is_ipv4, _)| {
        config.intercept.inside.iter().any(|network| network.addr().is_ipv4() == is_ipv4)
    });
    let off = needed.filter(|(_, name)| sysctl(&name.replace('.', "/")) == Some(0));
    off.map(|(_, name)| {
        format!("forwarding is off, so what hitgate does not take is dropped; run: sysctl -w {name}=1")
    })
    .collect()
}

/// With `src_valid_mark`, the way back is looked up with the mark, which leads to this machine itself.
fn source_checks(config: &Config) -> Vec<String> {
    let devices = fs::read_dir("/proc/sys/net/ipv4/conf")
        .into_iter()
        .flatten()
        .flatten()
        .map(|device| device.file_name().to_string_lossy().into_owned());
    let setting = |device: &str, name| {
        sysctl(&format!("net/ipv4/conf/{device}/{name}"))
            .max(sysctl(&format!("net/ipv4/conf/all/{name}")))
            .unwrap_or(0)
    };
    let mut devices: Vec<_> =
        devices.filter(|device| !["all", "default", "lo"].contains(&device.as_str())).collect();
    devices.sort();
    let listing = |is_wrong: &dyn Fn(&str) -> bool| {
        Some(devices.iter().filter(|device| is_wrong(device)).cloned().collect::<Vec<_>>().join(", "))
            .filter(|list| !list.is_empty())
    };
    let marked = listing(&|device| config.intercept.mode == net::Mode::Tproxy && setting(device, "src_valid_mark") == 1).map(|devices| {
        format!("src_valid_mark is on for {devices}, so the kernel drops diverted packets; turn it off with sysctl, or set mode = \"redirect\"")
    });
    let strict = listing(&|device| setting(device, "rp_filter") == 1).map(|devices| {
        format!("rp_filter is strict on {devices}, which drops packets that come by another way than their replies go; run: sysctl -w net.ipv4.conf.all.rp_filter=2")
    });
    marked.into_iter().chain(strict).collect()
}

fn ports(config: &Config) -> Vec<String> {
    let listeners =
        config.intercept.listen_addresses().map(|address| (address, "`listen_port` under [intercept]"));
    let problem = |(address, setting): (SocketAddr, &str)| {
        let error = TcpListener::bind(address).err()?;
        Some(format!(
            "cannot listen on {address}: {error}; unless hitgate is running already, change {setting}"
        ))
    };
    let is_a_home = config.active_cluster().url.is_some() && config.downloads.mode == downloads::Mode::Store;
    let for_gateways = is_a_home.then_some((config.cluster.listen, "`listen` under [cluster]"));
    listeners
        .chain([(config.admin.listen, "`listen` under [admin]")])
        .chain(for_gateways)
        .filter_map(problem)
        .collect()
}

fn open_files(config: &Config) -> Vec<String> {
    let needed = config.links.open_files_needed(config.downloads.mode != downloads::Mode::Off);
    let limit = getrlimit(Resource::Nofile).maximum.filter(|&limit| limit < needed);
    let warning = |limit| {
        format!(
            "max_total needs {needed} open files, and the limit here is {limit}; raise it with `ulimit -Hn`, as the systemd unit does"
        )
    };
    limit.map(warning).into_iter().collect()
}

fn folders(config: &Config) -> Vec<String> {
    let store = (config.downloads.mode == downloads::Mode::Store).then_some(&config.downloads.dir);
    let folders =
        store.into_iter().chain([&config.cache.state_dir]).filter(|dir| !dir.as_os_str().is_empty());
    let is_writable = |dir: &Path| {
        dir.ancestors()
            .find(|above| above.exists())
            .is_none_or(|above| above.is_dir() && access(above, Access::WRITE_OK).is_ok())
    };
    folders
        .filter(|dir| !is_writable(dir))
        .map(|dir| {
            format!("this user cannot write to {}; the daemon's user must own that folder", dir.display())
        })
        .collect()
}

fn sysctl(path: &str) -> Option<u8> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}

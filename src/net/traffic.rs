//! Counts the Gnutella traffic that only the rules for takeover see.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::gateway::TrafficKind;
use tokio::time::sleep;

use super::NetContext;
use super::rules::Count;
use super::settings::Family;

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn count(ctx: Arc<NetContext>) {
    const UDP_HEADER: u64 = 8;
    /// With timestamps, which most connections have.
    const TCP_HEADER: u64 = 32;
    let mut last_read = HashMap::<(&str, u8), Count>::new();
    loop {
        for family in ctx.intercept.load().families() {
            let ip_header = if family == Family::V4 { 20 } else { 40 };
            for (name, kind, header) in
                [("udp", TrafficKind::Udp, UDP_HEADER), ("declined", TrafficKind::NotIntercepted, TCP_HEADER)]
            {
                let Some(now) = ctx.table.counter(name, family) else { continue };
                let Some(before) = last_read.insert((name, family.version()), now) else { continue };
                // Counters start again when the table is installed again.
                let headers = now.packets.saturating_sub(before.packets) * (ip_header + header);
                ctx.gateway.metrics.traffic_bytes[kind]
                    .inc_by(now.bytes.saturating_sub(before.bytes).saturating_sub(headers));
            }
        }
        sleep(INTERVAL).await;
    }
}

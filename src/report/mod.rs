//! A replay's results and the daemon's status, as tables, as JSON and as HTML pages.

mod chart;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod html;
mod json;
pub(crate) mod live;
mod studies;
mod table;
mod text;
mod view;

use hitgate_core::gateway::LinkKind;
use hitgate_replay::{ReplayResult, Unread};
pub(crate) use html::html;
pub(crate) use json::json;
pub(crate) use table::{grid, table};
pub(crate) use text::count;

/// Everything that should make a reader doubt the figures, each with its cure.
pub(crate) fn warnings(result: &ReplayResult) -> Vec<String> {
    let (coverage, links) = (&result.coverage, &result.own.gateway.metrics.links);
    let mut warnings = result.warnings.clone();
    if coverage.cut_packets > 0 {
        warnings.push(format!(
            "the capture was taken with a snap length of {} bytes, which cut {} of its packets short; \
             capture whole packets with `tcpdump -s 0`",
            coverage.snap_length,
            text::count(coverage.cut_packets),
        ));
    }
    if links[LinkKind::Gnutella].get() == 0 {
        let largest =
            coverage.unread_bytes.iter().filter(|&(_, &bytes)| bytes > 0).max_by_key(|&(_, &bytes)| bytes);
        warnings.push(match largest {
            None | Some((Unread::OtherTraffic, _)) if links.total() == 0 => {
                format!(
                    "no Gnutella traffic was found in the capture's {} packets",
                    text::count(coverage.packets)
                )
            }
            None => "no Gnutella link in the capture got past its handshake".to_owned(),
            Some((reason, _)) => format!(
                "no Gnutella link in the capture could be read; most of it is: {}",
                reason.explanation()
            ),
        });
    }
    if coverage.links_not_intercepted > 0 {
        warnings.push(format!(
            "the figures include links that a daemon with these settings would not be handed ({} of {}), \
             because they are not dialled from inside to one of `ports`",
            text::count(coverage.links_not_intercepted),
            text::count(links[LinkKind::Gnutella].get()),
        ));
    }
    if coverage.downloads_not_intercepted > 0 {
        warnings.push(format!(
            "the downloads include connections that a daemon with these settings would not be handed ({} of {}), \
             because they do not go to one of `ports`",
            text::count(coverage.downloads_not_intercepted),
            text::count(links[LinkKind::Http].get()),
        ));
    }
    warnings
}

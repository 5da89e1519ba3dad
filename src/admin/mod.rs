//! What an operator sees and does: the read-only HTTP port, and the control socket.

mod clients;
mod control;
mod http;
mod protocol;
mod status;
mod top;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use control::ControlSocket;
use hitgate_core::metrics::Registry;
use hitgate_core::settings::de;
use hitgate_core::timeline::{Count, Timeline};
use parking_lot::Mutex;
pub(crate) use protocol::{ControlCommand, ControlReply, ControlRequest};
use serde::Deserialize;
use tokio::sync::watch;

use crate::local::LocalCaches;
use crate::net::NetContext;

pub(crate) const DEFAULT_CONTROL_SOCKET: &str = "/run/hitgate/control.sock";
const TIMELINE_STEP: Duration = Duration::from_secs(60);
const TIMELINE_STEPS: usize = 60;

/// The table `[admin]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "de::socket_address")]
    pub(crate) listen: SocketAddr,
    pub(crate) control_socket: PathBuf,
}

impl Default for Settings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9347).into(), control_socket: DEFAULT_CONTROL_SOCKET.into() }
    }
}

/// Reloads the settings, and blocks meanwhile. Returns the changed ones that need a restart, or why the old ones stay.
type Reload = Box<dyn Fn() -> Result<Vec<String>, String> + Send + Sync>;

/// The running daemon, as the HTTP port and the control socket see it.
pub(crate) struct AdminState {
    registry: Registry,
    ctx: Arc<NetContext>,
    local: LocalCaches,
    routers: Option<watch::Receiver<Vec<hitgate_wccp::group::Status>>>,
    reload: Reload,
    started: Instant,
    /// The totals at the start of each of the last minutes.
    history: Mutex<VecDeque<Count>>,
}

impl AdminState {
    pub(crate) fn new(
        registry: Registry,
        ctx: Arc<NetContext>,
        local: LocalCaches,
        routers: Option<watch::Receiver<Vec<hitgate_wccp::group::Status>>>,
        reload: Reload,
    ) -> Self {
        Self {
            registry,
            ctx,
            local,
            routers,
            reload,
            started: Instant::now(),
            history: Mutex::new([Count::default()].into()),
        }
    }

    pub(crate) fn reload(&self) -> Result<Vec<String>, String> {
        (self.reload)()
    }

    pub(crate) async fn keep_history(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIMELINE_STEP).await;
            let mut history = self.history.lock();
            if history.len() == TIMELINE_STEPS {
                history.pop_front();
            }
            history.push_back(self.totals());
        }
    }

    fn last_hour(&self) -> Timeline {
        let marks: Vec<Count> = self.history.lock().iter().copied().chain([self.totals()]).collect();
        Timeline {
            step_seconds: TIMELINE_STEP.as_secs(),
            steps: marks.windows(2).map(|pair| pair[1].since(pair[0])).collect(),
        }
    }

    fn totals(&self) -> Count {
        let metrics = self.ctx.gateway.cache.metrics();
        Count { saved: metrics.stopped(), queries: metrics.queries.total() }
    }
}

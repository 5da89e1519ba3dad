//! Signals from whoever runs the daemon, and notifications to systemd.

use std::io;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::admin::AdminState;
use crate::runtime::Health;

/// SIGTERM, SIGINT and SIGHUP.
pub(super) struct Signals(Mutex<[Signal; 3]>);

impl Signals {
    pub(super) fn catch() -> io::Result<Self> {
        Ok(Self(Mutex::new([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ])))
    }

    /// Completes at the next signal to stop, and reloads at each SIGHUP until then.
    pub(super) async fn stop(&self, admin: &AdminState) {
        let [terminate, interrupt, hangup] = &mut *self.0.lock().await;
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                // A reload logs its own outcome.
                _ = hangup.recv() => drop(tokio::task::block_in_place(|| admin.reload())),
            }
        }
    }
}

/// Tells systemd of a stop whose waits may add up to `waits`. It would otherwise kill the daemon after 90 s.
pub(super) fn announce_stop(waits: Duration) {
    /// For removing the rules, leaving a cluster and writing the snapshot.
    const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(300);
    notify(NotifyState::Stopping);
    // The crate's own variant has 32 bits, which end at 71 minutes.
    notify(NotifyState::Custom(&format!("EXTEND_TIMEOUT_USEC={}", (waits + CLEAN_UP_TIMEOUT).as_micros())));
}

/// Reports readiness once the rules are in place, and then feeds the watchdog for as long as tasks get to run.
pub(super) async fn notify_systemd(health: Health) {
    /// With rules that the operator loads, the daemon is ready before they are.
    const RULES_TIMEOUT: Duration = Duration::from_secs(5);
    let in_place = async {
        while !health.is_intercepting() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    let _ = timeout(RULES_TIMEOUT, in_place).await;
    notify(NotifyState::Ready);
    while let Some(watchdog_timeout) = sd_notify::watchdog_enabled() {
        notify(NotifyState::Watchdog);
        sleep(watchdog_timeout / 3).await;
    }
}

fn notify(state: NotifyState<'_>) {
    // If this fails, systemd times out and restarts the daemon.
    let _ = sd_notify::notify(&[state]);
}

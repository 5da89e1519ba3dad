//! Hands rules to the kernel through `nft` and `ip`, and explains it when that fails.

use std::env;
use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::rules::{self, RoutingStep};
use super::settings::InterceptSettings;

pub(super) const NEEDS_PRIVILEGE: &str = "run hitgate as root, or give it CAP_NET_ADMIN as an ambient capability (AmbientCapabilities= in systemd)";

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("`{0}` is not installed; on Debian, run: apt install nftables iproute2")]
    NotInstalled(&'static str),
    #[error("cannot run `{0}`: {1}")]
    NotRun(&'static str, io::Error),
    #[error("`{0}` is not permitted to change the kernel's rules; {NEEDS_PRIVILEGE}")]
    NotPermitted(&'static str),
    #[error("`{program}` failed:\n{output}")]
    Refused { program: &'static str, output: String },
    #[error(
        "the kernel did not take the rules. It needs Linux 5.2 or later with policy routing and these modules: \
         modprobe -a nft_tproxy nft_socket nft_fib_inet nft_ct nft_redir nft_chain_nat\n{0}"
    )]
    Unsupported(String),
}

/// Replaces whatever an earlier daemon left.
pub(super) async fn install(settings: &InterceptSettings) -> Result<(), Error> {
    let installed = async {
        for step in rules::routing(settings) {
            // The kernel takes the same routing rule twice, and one copy would outlast the daemon.
            undo(&step).await?;
            ip(&step.add).await?;
        }
        nft(&rules::ruleset(settings)).await
    };
    installed.await.map_err(|error| match error {
        Error::Refused { output, .. } => Error::Unsupported(output),
        other => other,
    })
}

/// Goes on past a failure, and returns the first.
pub(super) async fn remove(settings: &InterceptSettings) -> Result<(), Error> {
    let mut result = nft(rules::DELETE_TABLE).await;
    for step in rules::routing(settings).iter().rev() {
        result = result.and(undo(step).await);
    }
    result
}

async fn undo(step: &RoutingStep) -> Result<(), Error> {
    match ip(&step.delete).await {
        Err(Error::Refused { output, .. }) if output.contains("No such") || output.contains("not exist") => {
            Ok(())
        }
        deleted => deleted,
    }
}

pub(super) async fn nft(script: &str) -> Result<(), Error> {
    run("nft", "-f -", script).await
}

async fn ip(arguments: &str) -> Result<(), Error> {
    run("ip", arguments, "").await
}

async fn run(program: &'static str, arguments: &str, input: &str) -> Result<(), Error> {
    let mut command = Command::new(locate(program).ok_or(Error::NotInstalled(program))?);
    command.args(arguments.split(' ')).env("LC_ALL", "C").kill_on_drop(true);
    // In a group of its own, a Ctrl-C meant for the daemon does not cut a change short.
    command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let finished = tokio::time::timeout(PATIENCE, async {
        let mut child = command.spawn()?;
        if let Some(mut stdin) = child.stdin.take() {
            // A program that stops reading says why in its exit status.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
        child.wait_with_output().await
    });
    let finished = finished
        .await
        .unwrap_or_else(|late| Err(late.into()))
        .map_err(|error| Error::NotRun(program, error))?;
    let output = String::from_utf8_lossy(&finished.stderr).trim_end().to_owned();
    match finished.status.success() {
        true => Ok(()),
        false if output.contains("Operation not permitted") => Err(Error::NotPermitted(program)),
        false => Err(Error::Refused { program, output }),
    }
}

/// An ordinary user's PATH has no `sbin`, even inside a user namespace.
fn locate(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(program)).find(|file| file.is_absolute() && file.is_file())
}

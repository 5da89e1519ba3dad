//! The gateways that keep downloads for each other, as Redis or Valkey lists them.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::watch;

#[derive(Clone)]
pub(crate) struct Membership {
    /// Where this gateway takes the others' requests.
    pub(crate) listen: SocketAddr,
    /// `None` while this gateway is on its own.
    pub(crate) member_list: watch::Receiver<Option<Arc<MemberList>>>,
}

#[derive(PartialEq, Eq)]
pub(crate) struct MemberList {
    /// Where the others reach this gateway.
    pub(crate) own: SocketAddr,
    /// Sorted. They include `own` until this gateway has said that it leaves.
    pub(crate) members: Vec<SocketAddr>,
    /// What members prove to each other. Without a `secret_file` it changes if Redis or Valkey loses it.
    pub(crate) secret: Vec<u8>,
}

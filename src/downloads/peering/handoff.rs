//! Hands whole files to their homes: one that was fetched alone, and all of them when the gateway leaves.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::downloads::catalog::{FileId, FileMeta, ObjectKey};
use hitgate_core::placement;
use hitgate_wire::Sha1;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::PeerCache;
use super::metrics::Direction;
use super::protocol::{self, PeerRequest};
use crate::downloads::body::{Check, Recipient};
use crate::downloads::buffered_conn::BufferedConn;

impl PeerCache {
    /// Some of `file` has just come from its source. If it is whole now, its home gets it.
    pub(in crate::downloads) fn pass_on(self: &Arc<Self>, file: FileId) {
        if self.store.is_whole(file) {
            let homes = self.clone();
            self.try_spawn(async move {
                if let Some(member_list) = homes.member_list() {
                    homes.give_all([file], member_list.own, &member_list.members).await;
                }
            });
        }
    }

    /// Gives each whole file to the member that is its home once this gateway has left.
    pub(in crate::downloads) async fn hand_over(&self, patience: Duration) {
        let Some(member_list) = self.member_list() else { return };
        let members: Vec<_> =
            member_list.members.iter().copied().filter(|&member| member != member_list.own).collect();
        if members.is_empty() || patience.is_zero() {
            return;
        }
        let sent = &self.metrics.handed_files[Direction::Sent];
        let before = sent.get();
        let in_time =
            timeout(patience, self.give_all(self.store.most_worthy_first(), member_list.own, &members))
                .await
                .is_ok();
        info!("handed {} stored files to the other gateways", sent.get() - before);
        if !in_time {
            warn!(
                "not all were handed over within {patience:?}; `hand_over` under [downloads] allows longer"
            );
        }
    }

    async fn give_all(
        &self,
        files: impl IntoIterator<Item = FileId>,
        own: SocketAddr,
        members: &[SocketAddr],
    ) {
        // `None` for a member that cannot be reached.
        let mut calls: HashMap<SocketAddr, Option<BufferedConn>> = HashMap::new();
        for file in files {
            // One that has only just come is still being hashed.
            self.store.settled(file).await;
            for (FileMeta { subject, .. }, _) in self.store.parcels(file) {
                let home = placement::home(&subject.to_bytes(), members, ToString::to_string).copied();
                let Some(home) = home.filter(|&home| home != own) else { continue };
                let call = match calls.entry(home) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(_) if self.in_backoff(home) => continue,
                    Entry::Vacant(new) => new.insert(self.call(home).await.ok()),
                };
                if let Some(peer) = call
                    && self.while_alive(home, self.give(peer, file, subject)).await.is_err()
                {
                    calls.remove(&home);
                }
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn give(&self, to: &mut BufferedConn, file: FileId, subject: ObjectKey) -> io::Result<()> {
        // It may have been purged while the last one was on its way.
        let current = self.store.parcels(file).into_iter().find(|(parcel, _)| parcel.subject == subject);
        let Some((parcel, offer)) = current else { return Ok(()) };
        to.send(&protocol::encode(&PeerRequest::Give(parcel))).await?;
        if protocol::read(to).await? {
            let mut reading = self.store.unpack(offer).await.ok_or(io::ErrorKind::NotFound)?;
            if reading.send(&[], Recipient::Member(to)).await?.is_some() {
                return Err(io::ErrorKind::NotFound.into());
            }
            protocol::read::<()>(to).await?;
            self.metrics.handed_files[Direction::Sent].inc();
        }
        Ok(())
    }

    pub(super) async fn receive(&self, from: &mut BufferedConn, parcel: FileMeta) -> io::Result<()> {
        let may_be_purged = self.purges.lock().spread_at(Instant::now(), parcel.subject).is_some();
        let filling = if may_be_purged { None } else { self.store.admit_parcel(&parcel) };
        from.send(&protocol::encode(&filling.is_some())).await?;
        let Some(filling) = filling else { return Ok(()) };
        self.take_in(from, parcel.size, Sha1(parcel.sha1), filling).await.inspect_err(|error| {
            self.metrics.hash_failures.inc_by((error.kind() == Check::FAILED).into());
        })?;
        self.metrics.handed_files[Direction::Received].inc();
        from.send(&protocol::encode(&())).await
    }
}

//! A reply that comes from the store, perhaps while another's fetch is still writing it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::Store;
use super::fetch::Progress;
use crate::downloads::catalog::Offer;
use crate::downloads::http::{Content, Request, Wanted};

const PIECE_LEN: u64 = 256 << 10;
/// A fetch that brings nothing for this long is left to itself.
const LEADER_PATIENCE: Duration = Duration::from_secs(5);

pub(in crate::downloads) struct Reading {
    store: Arc<Store>,
    offer: Offer,
    wanted: Wanted,
    /// What is still to be read.
    pub(in crate::downloads) rest: Range<u64>,
    file: Option<Arc<File>>,
    leader: Option<watch::Receiver<Progress>>,
    purges_before: u64,
}

impl Reading {
    /// `None` if the disk does not have what the catalog promised. No byte of a reply has been sent then.
    pub(super) async fn open(
        store: &Arc<Store>,
        offer: Offer,
        wanted: Wanted,
        leader: Option<watch::Receiver<Progress>>,
    ) -> Option<Self> {
        let (rest, purges_before) = (wanted.within(offer.size), store.figures.purges.get());
        let mut reading =
            Self { store: store.clone(), offer, wanted, rest, file: None, leader, purges_before };
        if reading.leader.is_none() && !reading.rest.is_empty() {
            reading.file = Some(reading.open_file(reading.rest.end).await?);
        }
        Some(reading)
    }

    pub(in crate::downloads) fn is_shared(&self) -> bool {
        self.leader.is_some()
    }

    pub(in crate::downloads) fn head(&self, request: &Request) -> String {
        let (Offer { size, hash, stamp, time_to_refresh, .. }, span) = (&self.offer, &self.rest);
        let mut head = match self.wanted {
            Wanted::Whole => "HTTP/1.1 200 OK\r\n".to_owned(),
            _ if span.is_empty() => {
                format!("HTTP/1.1 416 Requested Range Not Satisfiable\r\nContent-Range: bytes */{size}\r\n")
            }
            _ => format!(
                "HTTP/1.1 206 Partial Content\r\nContent-Range: bytes {}-{}/{size}\r\n",
                span.start,
                span.end - 1
            ),
        };
        head += &format!("Content-Length: {}\r\nAccept-Ranges: bytes\r\n", span.end - span.start);
        head += &match time_to_refresh {
            Some(left) => format!("{}X-TTR: {}\r\n", stamp.header_lines(), left.as_secs()),
            // What one source said of the file is not repeated in another's name.
            None => "Server: hitgate\r\nContent-Type: application/octet-stream\r\n".to_owned(),
        };
        head.extend(hash.map(|hash| format!("X-Gnutella-Content-URN: {hash}\r\n")));
        head + if request.keeps_alive() {
            "Connection: Keep-Alive\r\n\r\n"
        } else {
            "Connection: close\r\n\r\n"
        }
    }

    /// `None` at the end, and if the store cannot give the rest.
    pub(in crate::downloads) async fn next_piece(&mut self) -> Option<Vec<u8>> {
        let (start, mut end) = (self.rest.start, self.rest.end);
        if start == end {
            return None;
        }
        if let Some(leader) = &mut self.leader {
            let ahead = leader.wait_for(|progress| progress.0 > start);
            end = end.min(timeout(LEADER_PATIENCE, ahead).await.ok()?.ok()?.0);
        }
        if self.file.is_none() {
            self.file = Some(self.open_file(end).await?);
        }
        let (file, len) = (self.file.clone()?, PIECE_LEN.min(end - start));
        let read = self.store.on_disk(self.offer.place.file, move |_| {
            let mut piece = vec![0; len as usize];
            file.read_exact_at(&mut piece, start).map(|()| piece)
        });
        let piece = read.await?;
        self.rest.start += len;
        if self.store.state.lock().catalog.note_served(self.offer.place.file, len) {
            self.store.save_soon(self.offer.place.file);
        }
        Some(piece)
    }

    /// Whether the source's `content` is the same file, and has the next byte.
    pub(in crate::downloads) fn is_continued_by(&self, content: &Content) -> bool {
        let Offer { size, hash, stamp, .. } = &self.offer;
        let is_same_version = hash.is_some()
            || stamp.agrees_with(&content.stamp)
                && (stamp.tells_versions_apart() || self.store.figures.purges.get() == self.purges_before);
        (*size, *hash) == (content.size, content.hash)
            && is_same_version
            && content.span.contains(&self.rest.start)
    }

    async fn open_file(&self, least_len: u64) -> Option<Arc<File>> {
        let id = self.offer.place.file;
        let opened = self.store.on_disk(id, move |store| {
            let file = store.folder.read(id)?;
            match file.metadata()?.len() >= least_len {
                true => Ok(Arc::new(file)),
                false => Err(io::Error::other("a stored file is shorter than it was written")),
            }
        });
        opened.await
    }
}

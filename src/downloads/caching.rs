//! Answers a request with the store's help: from it, or from the source and into it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use tokio::time::Instant;

use super::Outcome;
use super::catalog::ListingKey;
use super::far_end::Answer;
use super::http::{Content, Request, Resource, Wanted};
use super::session::{Next, Session, Via};
use super::store::{Fetch, Filling, Plan, Reading, Store};

/// Below this, breaking off a source's transfer saves less than dialling it again would cost.
const WORTH_CUTTING: u64 = 64 << 10;

/// A request that the store may answer.
#[derive(Clone, Copy)]
struct Download<'a> {
    store: &'a Arc<Store>,
    request: &'a Request,
    resource: Resource,
}

impl Session<'_> {
    pub(super) async fn answer_with_store(
        &mut self,
        store: &Arc<Store>,
        request: &Request,
        resource: Resource,
        wanted: Wanted,
    ) -> io::Result<Next> {
        let (download, steering) = (Download { store, request, resource }, &self.downloads.steering);
        let (mut fetch, stale) = match store.plan(self.source.address, resource, wanted).await {
            Plan::Serve(reading) => {
                let outcome = if reading.is_shared() { Outcome::Shared } else { Outcome::Hit };
                return self.serve(download, reading, outcome).await;
            }
            Plan::Fetch(fetch, stale) => (fetch, stale),
        };
        let conditions = stale.as_ref().map(|stale| stale.stamp.conditions()).unwrap_or_default();
        let answer = self.ask_source(&request.for_origin(steering, &conditions)).await;
        let mut answer = answer.inspect_err(|_| stale.iter().for_each(|_| store.note_unreachable()))?;
        if let (Some(stale), Some(reply)) = (stale, answer.reply.as_ref().filter(|reply| reply.status == 304))
        {
            if let Some(reading) = fetch.confirm(stale, reply, wanted).await {
                return self.serve(download, reading, Outcome::Revalidated).await;
            }
            fetch = store.fetch(self.source.address, resource, wanted);
            answer = self.ask_source(&request.for_origin(steering, "")).await?;
        }
        match self.admit(download, wanted, fetch, &answer) {
            Some((filling, content)) => self.fill(download, &answer, filling, &content).await,
            None => self.relay(Via::Source, request, answer).await,
        }
    }

    fn admit(
        &self,
        download: Download<'_>,
        wanted: Wanted,
        fetch: Fetch,
        answer: &Answer,
    ) -> Option<(Filling, Content)> {
        let Download { store, request, resource } = download;
        let reply = answer.reply.as_ref()?;
        if matches!(reply.status, 404 | 410) {
            fetch.refute();
            return None;
        }
        let content = reply.content(resource, wanted).filter(|_| !request.is_head)?;
        // The source may have answered on another port than was expected.
        let is_as_expected = fetch.key() == ListingKey::new(self.source.address, resource);
        let fetch = if is_as_expected { fetch } else { store.fetch(self.source.address, resource, wanted) };
        Some((fetch.admit(&content)?, content))
    }

    async fn fill(
        &mut self,
        download: Download<'_>,
        answer: &Answer,
        filling: Filling,
        content: &Content,
    ) -> io::Result<Next> {
        self.servent.send(&answer.raw).await?;
        if content.span.end - content.span.start >= WORTH_CUTTING
            && let Some(reading) = filling.already_held(content).await
        {
            // The source's head has shown that its body is what the store has.
            drop(filling);
            self.source.peer = None;
            self.decided(download.request, Outcome::Revalidated);
            return self.send_body(download, reading, Outcome::Revalidated).await;
        }
        self.decided(download.request, Outcome::Miss);
        self.stream(content.span.start, &content.span, Some(filling)).await?;
        Ok(Next::Request(Some(Via::Source)))
    }

    async fn serve(
        &mut self,
        download: Download<'_>,
        reading: Reading,
        outcome: Outcome,
    ) -> io::Result<Next> {
        self.decided(download.request, outcome);
        self.servent.send(reading.head(download.request).as_bytes()).await?;
        self.send_body(download, reading, outcome).await
    }

    async fn send_body(
        &mut self,
        download: Download<'_>,
        mut reading: Reading,
        outcome: Outcome,
    ) -> io::Result<Next> {
        if !download.request.is_head {
            while let Some(piece) = reading.next_piece().await {
                self.servent.send(&piece).await?;
                self.downloads.figures.bytes[outcome].inc_by(piece.len() as u64);
            }
            while !reading.rest.is_empty() {
                self.resume(download, &mut reading).await?;
            }
        }
        Ok(if download.request.keeps_alive() { Next::Request(None) } else { Next::Close })
    }

    /// The store failed in the middle of a reply, so the source is asked for the rest.
    async fn resume(&mut self, download: Download<'_>, reading: &mut Reading) -> io::Result<()> {
        let Download { store, request, resource } = download;
        let Range { start, end } = reading.rest;
        let wanted = Wanted::Span { start, end };
        let fetch = store.fetch(self.source.address, resource, wanted);
        let answer = self.ask_source(&request.for_span(&self.downloads.steering, &reading.rest)).await?;
        let content = answer.reply.and_then(|reply| reply.content(resource, wanted));
        let content =
            content.filter(|content| reading.is_continued_by(content)).ok_or(io::ErrorKind::UnexpectedEof)?;
        let useful = start..end.min(content.span.end);
        self.stream(content.span.start, &useful, fetch.admit(&content)).await?;
        if useful.end < content.span.end {
            self.source.peer = None;
        }
        reading.rest.start = useful.end;
        Ok(())
    }

    /// Reads a body that starts at `position` of its file, and sends `useful` to the servent.
    async fn stream(
        &mut self,
        mut position: u64,
        useful: &Range<u64>,
        mut filling: Option<Filling>,
    ) -> io::Result<()> {
        let source = self.source.connected().await?;
        while position < useful.end {
            let piece = self.servent.unless_gone(source.piece(useful.end - position)).await?;
            let part = &piece[useful.start.saturating_sub(position).min(piece.len() as u64) as usize..];
            position += piece.len() as u64;
            let stored = async { filling.take()?.write(piece.clone()).await };
            let sent = async {
                let began = Instant::now();
                self.servent.send(part).await.map(|()| began.elapsed())
            };
            let delay;
            // The last piece is stored first, so that the servent's next request finds it.
            (filling, delay) =
                if position == useful.end { (stored.await, sent.await) } else { tokio::join!(stored, sent) };
            let delay = delay?;
            filling.iter_mut().for_each(|filling| filling.note_delay(delay));
            self.downloads.figures.bytes[Outcome::Miss].inc_by(part.len() as u64);
        }
        Ok(())
    }
}

//! Answers a request with the store's help: from it, or from the source and into it.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use hitgate_core::downloads::Outcome;
use hitgate_core::downloads::catalog::SourceKey;
use hitgate_core::downloads::http::{Content, RangeSpec, Request, Resource};

use super::body::Body;
use super::origin_conn::ResponseHead;
use super::peering::ResponseHeader;
use super::session::{Client, Next, Session, Via};
use super::store::{Fetch, Plan, Store, StoreReader, StoreWriter};

/// Below this, breaking off a source's transfer saves less than dialling it again would cost.
const MIN_LEN_TO_ABORT: u64 = 64 << 10;

/// A request that the store may answer.
#[derive(Clone, Copy)]
pub(super) struct Download<'a> {
    pub(super) store: &'a Arc<Store>,
    pub(super) request: &'a Request,
    pub(super) resource: Resource,
    pub(super) wanted: RangeSpec,
}

impl Download<'_> {
    /// What follows a reply that did not come over the servent's own connection to the source.
    pub(super) fn next(self) -> Next {
        if self.request.keeps_alive() { Next::Request(None) } else { Next::Close }
    }
}

impl Session<'_> {
    pub(super) async fn answer_with_store(&mut self, download: Download<'_>) -> io::Result<Next> {
        let Download { store, request, resource, wanted } = download;
        let (mut fetch, stale) = match store.plan(self.source.address, resource, wanted).await {
            Plan::Serve(reader) => {
                let outcome = if reader.is_shared() { Outcome::Shared } else { Outcome::Hit };
                self.decided(request, outcome);
                return self.serve(download, reader, outcome).await;
            }
            Plan::Fetch(fetch, stale) => (fetch, stale),
        };
        // A place in the source's queue, or a slot there, is worth more than a second copy costs.
        let has_place = self.source.peer.is_some() && self.asked_of_source == Some(resource);
        if let Some(peers) = self.downloads.peers.as_ref().filter(|_| !has_place) {
            // Boxed, so that a hit does not carry the room for it.
            fetch = match Box::pin(self.ask_members(peers, download, fetch, stale.is_some())).await? {
                ControlFlow::Break(next) => return Ok(next),
                ControlFlow::Continue(fetch) => fetch,
            };
        }
        if !self.may_ask_source() {
            return Ok(Next::Close);
        }
        if !request.is_head {
            self.asked_of_source = Some(resource);
        }
        let rewriter = &self.downloads.rewriter;
        let conditions = stale.as_ref().map(|stale| stale.validators.conditions()).unwrap_or_default();
        let response = self.ask_source(&request.for_origin(rewriter, &conditions)).await;
        let mut response = response.inspect_err(|_| stale.iter().for_each(|_| store.note_unreachable()))?;
        if let (Some(stale), Some(reply)) =
            (stale, response.reply.as_ref().filter(|reply| reply.status == 304))
        {
            if let Some(reader) = fetch.confirm(stale, reply, wanted).await {
                self.decided(request, Outcome::Revalidated);
                return self.serve(download, reader, Outcome::Revalidated).await;
            }
            fetch = store.fetch(self.source.address, resource, wanted);
            response = self.ask_source(&request.for_origin(rewriter, "")).await?;
        }
        match self.admit(download, fetch, &response) {
            Some((writer, content)) => self.fill(download, &response, writer, &content).await,
            None => self.relay(Via::Source, request, response).await,
        }
    }

    fn admit(
        &self,
        download: Download<'_>,
        fetch: Fetch,
        response: &ResponseHead,
    ) -> Option<(StoreWriter, Content)> {
        let Download { store, request, resource, wanted } = download;
        let reply = response.reply.as_ref()?;
        if matches!(reply.status, 404 | 410) {
            fetch.invalidate();
            return None;
        }
        let content = reply.content(resource, wanted).filter(|_| !request.is_head)?;
        // The source may have answered on another port than was expected.
        let is_as_expected = fetch.key() == SourceKey::new(self.source.address, resource);
        let fetch = if is_as_expected { fetch } else { store.fetch(self.source.address, resource, wanted) };
        Some((fetch.admit(&content)?, content))
    }

    async fn fill(
        &mut self,
        download: Download<'_>,
        response: &ResponseHead,
        writer: StoreWriter,
        content: &Content,
    ) -> io::Result<Next> {
        let head =
            self.prefaced(ResponseHeader::Reply { outcome: Outcome::Miss, checksum: None }, &response.raw);
        let file = writer.file();
        let held = match content.span.end - content.span.start {
            MIN_LEN_TO_ABORT.. => writer.already_held(content).await,
            _ => None,
        };
        let next = if let Some(reader) = held {
            // The source's head has shown that its body is what the store has.
            drop(writer);
            self.source.peer = None;
            self.decided(download.request, Outcome::Revalidated);
            self.send_stored(download, &head, reader, Outcome::Revalidated).await?
        } else {
            self.decided(download.request, Outcome::Miss);
            self.servent.send(&head).await?;
            self.stream(content.span.clone(), &mut Body::of(content, download.store), Some(writer)).await?;
            Next::Request(Some(Via::Source))
        };
        self.downloads.peers.iter().for_each(|peers| peers.pass_on(file));
        Ok(next)
    }

    pub(super) async fn serve(
        &mut self,
        download: Download<'_>,
        mut reader: StoreReader,
        outcome: Outcome,
    ) -> io::Result<Next> {
        let request = download.request;
        let head = match self.client {
            Client::Servent { .. } => reader.head(request).into_bytes(),
            Client::Member { .. } => ResponseHeader::before_stored(&mut reader, request, outcome),
        };
        self.send_stored(download, &head, reader, outcome).await
    }

    async fn send_stored(
        &mut self,
        download: Download<'_>,
        head: &[u8],
        mut reader: StoreReader,
        outcome: Outcome,
    ) -> io::Result<Next> {
        if download.request.is_head {
            self.servent.send(head).await?;
        } else if let Some(mut body) = reader.send(head, self.recipient(outcome)).await? {
            drop(reader);
            Box::pin(self.resume(download, &mut body)).await?;
        }
        Ok(download.next())
    }

    /// The store or another gateway failed in the middle of a reply, so the source is asked for the rest.
    pub(super) async fn resume(&mut self, download: Download<'_>, body: &mut Body) -> io::Result<()> {
        let Download { store, request, resource, .. } = download;
        while !body.rest.is_empty() {
            let wanted = RangeSpec::Span { start: body.rest.start, end: body.rest.end };
            let fetch = store.fetch(self.source.address, resource, wanted);
            self.asked_of_source = Some(resource);
            let response = self.ask_source(&request.for_span(&self.downloads.rewriter, &body.rest)).await?;
            let content = response.reply.and_then(|reply| reply.content(resource, wanted));
            let content = content
                .filter(|content| body.is_continued_by(content, store))
                .ok_or(io::ErrorKind::UnexpectedEof)?;
            let end = body.rest.end.min(content.span.end);
            self.stream(content.span.start..end, body, fetch.admit(&content)).await?;
            if end < content.span.end {
                self.source.peer = None;
            }
        }
        Ok(())
    }

    /// Reads `span` of a file from the source.
    async fn stream(
        &mut self,
        mut span: Range<u64>,
        body: &mut Body,
        mut writer: Option<StoreWriter>,
    ) -> io::Result<()> {
        while !span.is_empty() {
            let source = self.source.connected().await?;
            let piece = self.servent.unless_gone(source.piece(span.end - span.start)).await?;
            let position = span.start;
            span.start += piece.len() as u64;
            body.pass(position, piece, &mut writer, self.recipient(Outcome::Miss)).await?;
        }
        Ok(())
    }
}

//! The usable entries as a stream of bytes. `docs/operating.md` has the format.
//!
//! Keys are stored as digests, with their secret. So how `digest.rs` makes them is part of the format too.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::digest::{EntryKey, MuidKey, Route, Secret};
use super::entry::{CachedHit, Entry, ShelfLife};
use super::{Cache, Forwarder, LinkId, Neighbor};
use crate::side::Side;
use crate::time::Time;
use crate::wire::{Frame, Hit, Muid, Ttl};

const HEADER: &str = "hitgate cache snapshot, format ";
const FORMAT: u32 = 1;
/// An entry has at most 1 MiB of hits.
const MAX_LINE_LEN: u64 = 4 << 20;

/// One whose checksum has been found right.
pub(crate) struct Snapshot<R> {
    pub(crate) secret: Secret,
    age: Duration,
    lines: BufReader<GzDecoder<R>>,
}

#[derive(Serialize, Deserialize)]
struct Preamble {
    secret: Secret,
    /// Since 1970.
    saved_at_millis: u64,
}

/// Key, neighbour, whether outsiders ask it, speed floor, then in milliseconds its age, TTR and what is left of
/// its results' stated life, whether the TTR holds, and its hits.
#[derive(Serialize, Deserialize)]
struct StoredEntry(EntryKey, SocketAddr, bool, u16, u64, u64, Option<u64>, bool, Vec<StoredHit>);

/// TTL, hops, the route for a PUSH, and the payload in Base64.
#[derive(Serialize, Deserialize)]
struct StoredHit(u8, u8, Option<Route>, String);

impl<R: BufRead + Seek> Snapshot<R> {
    /// `wall_clock` is the time since 1970.
    pub(crate) fn open(mut input: R, wall_clock: Duration) -> io::Result<Self> {
        match next_line(&mut input)?
            .strip_prefix(HEADER.as_bytes())
            .and_then(|rest| str::from_utf8(rest).ok()?.trim().parse::<u32>().ok())
        {
            Some(FORMAT) => {}
            Some(other) => {
                return Err(io::Error::other(format!(
                    "it has format {other}, and this hitgate knows format {FORMAT}"
                )));
            }
            None => return Err(io::Error::other("it is no snapshot")),
        }
        let body = input.stream_position()?;
        io::copy(&mut GzDecoder::new(&mut input), &mut io::sink())
            .map_err(|error| io::Error::other(format!("it is damaged ({error})")))?;
        input.seek(io::SeekFrom::Start(body))?;
        let mut lines = BufReader::new(GzDecoder::new(input));
        let Preamble { secret, saved_at_millis } = serde_json::from_slice(&next_line(&mut lines)?)?;
        let age = wall_clock.checked_sub(Duration::from_millis(saved_at_millis));
        Ok(Self {
            secret,
            lines,
            age: age.ok_or(io::Error::other("it was saved in the future, so its age is unknown"))?,
        })
    }
}

impl Cache {
    /// Returns the number of entries.
    pub(crate) fn save(&self, now: Time, wall_clock: Duration, mut out: impl Write) -> io::Result<usize> {
        writeln!(out, "{HEADER}{FORMAT}")?;
        let mut out = io::BufWriter::new(GzEncoder::new(out, Compression::fast()));
        write_line(&mut out, &Preamble { secret: self.secret, saved_at_millis: millis(wall_clock) })?;
        let mut saved = Ok(0);
        self.entries.for_each(|entries| {
            let whole = entries
                .in_order_of_use()
                .filter(|(_, entry)| now >= self.usable_at(entry) && self.flaw(now, entry).is_none());
            for (key, entry) in whole {
                if let Ok(count) = saved {
                    saved = write_line(&mut out, &stored(now, key, entry)).map(|()| count + 1);
                }
            }
        });
        out.into_inner()?.finish()?;
        saved
    }

    /// The cache must have been made with the snapshot's secret. Returns the number of entries that were still good.
    pub(crate) fn restore(&self, now: Time, mut snapshot: Snapshot<impl BufRead>) -> io::Result<usize> {
        let (mut forwarders, mut restored) = (HashMap::new(), 0);
        while let line @ [_, ..] = &next_line(&mut snapshot.lines)?[..] {
            let StoredEntry(key, neighbor, is_for_outsiders, speed_floor, age, ttr, life, needs_ttr, hits) =
                serde_json::from_slice(line)?;
            let asking = if is_for_outsiders { Side::Outside } else { Side::Inside };
            let forwarder = forwarders.entry((neighbor, is_for_outsiders));
            let forwarder = forwarder.or_insert_with(|| {
                Arc::new(Forwarder::new(LinkId(u64::MAX), asking, Neighbor(neighbor), self.digester, false))
            });
            let [age, ttr] = [age, ttr].map(Duration::from_millis);
            let mut entry = Entry::new(
                now - age.saturating_add(snapshot.age),
                MuidKey::NONE,
                forwarder.clone(),
                speed_floor,
                ttr,
                false,
            );
            entry.takes_hits = false;
            let until = life
                .map_or(Time::NEVER, |life| now + Duration::from_millis(life).saturating_sub(snapshot.age));
            restored +=
                usize::from(self.restore_entry(now, key, entry, ShelfLife { until, needs_ttr }, &hits));
            self.make_room(now, &mut Vec::new());
        }
        Ok(restored)
    }

    fn restore_entry(
        &self,
        now: Time,
        key: EntryKey,
        entry: Entry,
        shelf_life: ShelfLife,
        hits: &[StoredHit],
    ) -> bool {
        self.entries.with(key, |entries| {
            let route = entry.forwarder.route;
            entries.remove(key);
            entries.open(key, entry);
            let is_whole = hits.iter().all(|&StoredHit(ttl, hops, only_by, ref payload)| {
                let payload = data_encoding::BASE64.decode(payload.as_bytes()).unwrap_or_default();
                let frame =
                    Frame { muid: Muid([0; 16]), code: Frame::HIT, ttl: Ttl(ttl), hops, payload: &payload };
                let add = |hit: Hit<'_>| {
                    entries.add_hit(
                        key,
                        CachedHit::copy_of(&frame, &hit, only_by.unwrap_or(route)),
                        &hit,
                        shelf_life,
                    )
                };
                Hit::parse(&payload).and_then(add).is_some()
            });
            let is_good = is_whole
                && entries
                    .get(key)
                    .is_some_and(|entry| now >= self.usable_at(entry) && self.flaw(now, entry).is_none());
            if !is_good {
                entries.remove(key);
            }
            is_good
        })
    }
}

fn stored(now: Time, key: EntryKey, entry: &Entry) -> StoredEntry {
    let hit = |hit: &CachedHit| {
        StoredHit(hit.ttl.0, hit.hops, hit.only_by, data_encoding::BASE64.encode(&hit.payload))
    };
    let (ShelfLife { until, needs_ttr }, link) = (entry.shelf_life(), &entry.forwarder);
    let life = (until != Time::NEVER).then(|| millis(until.since(now)));
    let [age, ttr] = [now.since(entry.opened), entry.ttr()].map(millis);
    StoredEntry(
        key,
        link.neighbor.0,
        link.asking == Side::Outside,
        entry.speed_floor,
        age,
        ttr,
        life,
        needs_ttr,
        entry.hits().iter().map(hit).collect(),
    )
}

fn millis(span: Duration) -> u64 {
    span.as_millis() as u64
}

fn write_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// Empty at the end.
fn next_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(MAX_LINE_LEN).read_until(b'\n', &mut line).map(|_| line)
}

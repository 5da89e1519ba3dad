//! The usable entries as a stream of bytes. `docs/operating.md` has the format.
//!
//! Keys are stored as digests, with their secret. So how `digest.rs` makes them is part of the format too.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64;
use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::digest::{EntryKey, Route, Secret};
use super::entry::Entry;
use super::{Cache, Forwarder, LinkId, Neighbor, Portable, PortableHit};
use crate::side::Side;
use crate::time::Time;
use crate::wire::Ttl;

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
            let whole = entries.in_order_of_use().filter(|(_, entry)| self.is_servable(now, entry));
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
                Arc::new(Forwarder::new(LinkId::NONE, asking, Neighbor(neighbor), self.digester, false))
            });
            let hit = |StoredHit(ttl, hops, only_by, payload)| {
                let payload = BASE64.decode(payload.as_bytes()).unwrap_or_default().into();
                PortableHit { ttl: Ttl(ttl), hops, only_by, payload }
            };
            let entry = Portable {
                speed_floor,
                age: Duration::from_millis(age).saturating_add(snapshot.age),
                ttr: Duration::from_millis(ttr),
                life: life.map(|life| Duration::from_millis(life).saturating_sub(snapshot.age)),
                needs_ttr,
                hits: hits.into_iter().map(hit).collect(),
            };
            let is_good = self.entries.with(key, |entries| self.settle(now, entries, key, forwarder, entry));
            restored += usize::from(is_good);
            self.evict_for_room(now);
        }
        Ok(restored)
    }
}

fn stored(now: Time, key: EntryKey, entry: &Entry) -> StoredEntry {
    let Portable { speed_floor, age, ttr, life, needs_ttr, hits } = Portable::of(now, entry);
    let hit = |hit: PortableHit| StoredHit(hit.ttl.0, hit.hops, hit.only_by, BASE64.encode(&hit.payload));
    StoredEntry(
        key,
        entry.forwarder.neighbor.0,
        entry.forwarder.asking == Side::Outside,
        speed_floor,
        millis(age),
        millis(ttr),
        life.map(millis),
        needs_ttr,
        hits.into_iter().map(hit).collect(),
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

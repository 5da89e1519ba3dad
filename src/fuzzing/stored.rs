//! The files that the daemon reads at its start.
//!
//! A fuzzer would never get past a checksum. So an input is tried as it is, and again with its checksums made right.

use std::io::{Cursor, Read};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::{Target, gzip, links};
use crate::cache::{Callers, LinkId, Neighbor, Snapshot, Verdict};
use crate::config::Config;
use crate::downloads::Figures;
use crate::downloads::catalog::{Catalog, FileId, Record};
use crate::downloads::store::index;
use crate::link::{Gateway, Side};
use crate::tally::Tally;
use crate::time::Time;
use crate::wire::{Frame, Hit};

pub(super) const SNAPSHOTS: Target = Target { name: "snapshots", check: snapshot, seeds: snapshots };
pub(super) const INDEX: Target = Target { name: "index", check: index, seeds: indexes };
pub(super) const SETTINGS: Target = Target { name: "settings", check: settings, seeds: settings_files };

const NOW: Time = Time(1 << 56);
const WALL_CLOCK: Duration = Duration::from_secs(1001);

static CONFIG: LazyLock<Config> = LazyLock::new(|| Config::for_replay("cache.max_memory = '64KiB'").unwrap());

fn first_line(input: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(input.split_at(input.iter().position(|&byte| byte == b'\n')? + 1))
}

fn snapshot(input: &[u8]) -> Option<()> {
    restore(input);
    let (header, lines) = first_line(input)?;
    let (gateway, restored) = restore(&[header, &gzip(lines)].concat())?;
    let mut again = Vec::new();
    let saved = gateway.cache.save(NOW, WALL_CLOCK, &mut again).unwrap();
    assert!(saved <= restored);
    assert_eq!(restore(&again).expect("its own snapshot is sound").1, saved);
    for verdict in converse(&gateway, NOW) {
        if let Verdict::Answer(asker, hits) = verdict {
            assert!(hits.iter().all(|hit| Hit::parse(hit.addressed_to(asker).payload).is_some()));
        }
    }
    gateway.cache.expire(NOW + CONFIG.cache.lifetime);
    (restored > 0).then_some(())
}

fn restore(file: &[u8]) -> Option<(Arc<Gateway>, usize)> {
    let snapshot = Snapshot::open(Cursor::new(file), WALL_CLOCK).ok()?;
    let gateway = CONFIG.gateway_with(Callers::One, Some(snapshot.secret), &Tally::default());
    let restored = gateway.cache.restore(NOW, snapshot);
    assert!(gateway.cache.bytes() as u64 <= CONFIG.cache.max_memory);
    Some((gateway, restored.ok()?))
}

/// Gives the cache the seeds' queries and hits.
fn converse(gateway: &Gateway, now: Time) -> Vec<Verdict> {
    let neighbor = Neighbor(([198, 18, 0, 2], 6346).into());
    let link = gateway.cache.open_link(LinkId(0), Side::Inside, Default::default(), neighbor).unwrap();
    let mut verdicts = Vec::new();
    for message in links::messages() {
        match message.code {
            Frame::QUERY => verdicts.push(gateway.cache.on_query(now, &link, &message.frame()).verdict),
            Frame::HIT => drop(gateway.cache.on_hit(now, &link, &message.frame())),
            _ => {}
        }
    }
    link.note_acknowledged_before(Time::NEVER);
    verdicts
}

fn snapshots() -> Vec<Vec<u8>> {
    let (gateway, mut saved) = (CONFIG.gateway(Callers::One, &Tally::default()), Vec::new());
    converse(&gateway, NOW - CONFIG.cache.usable_after);
    gateway.cache.save(NOW, WALL_CLOCK, &mut saved).unwrap();
    let unpacked = |file: &[u8]| {
        let (header, packed) = first_line(file).unwrap();
        let mut out = header.to_vec();
        flate2::read::GzDecoder::new(packed).read_to_end(&mut out).unwrap();
        out
    };
    vec![unpacked(&saved), unpacked(include_bytes!("../cache/tests/format-1.snapshot"))]
}

fn index(input: &[u8]) -> Option<()> {
    _ = index::parse(input);
    let (header, lines) = first_line(input)?;
    let sealed = |line: &str| {
        let json = line.split_once(' ').map_or(line, |(_, json)| json);
        format!("{} {json}\n", index::checksum(json)).into_bytes()
    };
    let file = [header.to_vec(), String::from_utf8_lossy(lines).lines().flat_map(sealed).collect()].concat();
    let records = index::parse(&file[..]).ok()?.records;

    let lines: String = records.values().map(|record| index::line(record).unwrap()).collect();
    let again = index::parse(&[header.trim_ascii_end(), lines.as_bytes()].concat()[..]).unwrap();
    assert_eq!((&again.records, again.damaged_lines), (&records, 0));

    const MAX_SIZE: u64 = 1 << 20;
    static FIGURES: LazyLock<Figures> = LazyLock::new(|| Figures::new(&Tally::default()));
    let ids: Vec<FileId> = records.keys().copied().collect();
    let mut catalog = Catalog::new(MAX_SIZE, CONFIG.policy(), &FIGURES);
    catalog.restore(records.into_values().filter(|record| !record.awaits_verdict()).collect(), *ids.last()?);
    assert!(ids.iter().filter_map(|&id| catalog.get(id)).map(Record::footprint).sum::<u64>() <= MAX_SIZE);
    ids.into_iter().for_each(|id| catalog.remove(id));
    assert_eq!(catalog.len(), 0);
    Some(())
}

fn indexes() -> Vec<Vec<u8>> {
    vec![include_bytes!("../downloads/store/format-1.index").into()]
}

fn settings(input: &[u8]) -> Option<()> {
    let config = Config::for_replay(str::from_utf8(input).ok()?)
        .inspect_err(|problem| assert!(problem.to_string().len() < 4096, "an error is fit to print"))
        .ok()?;
    // Whatever is accepted must be workable.
    let (policy, rule) = (config.policy(), config.consistency.rule());
    let _link = policy.count_link();
    for latest in [rule.min, rule.max] {
        let after_polls = [0, 1, u32::MAX].map(|missed| policy.ttr_after_poll(latest, missed));
        for ttr in after_polls.into_iter().chain([policy.ttr_after_invalidation(latest)]) {
            assert!((rule.min..=rule.max).contains(&ttr));
        }
    }
    let gateway = config.gateway(Callers::One, &Tally::default());
    converse(&gateway, NOW);
    gateway.cache.expire(NOW + config.cache.lifetime);
    Some(())
}

/// Each table of the manual's example, which has every setting.
fn settings_files() -> Vec<Vec<u8>> {
    let example = include_str!("../../docs/settings.md").split("```").nth(1).unwrap();
    let bare = |line: &str| line.split('#').next().unwrap_or_default().trim().to_owned() + "\n";
    let tables = example.trim_start_matches("toml").split("\n\n");
    tables.map(|table| table.lines().map(bare).collect::<String>().into_bytes()).collect()
}

//! What must hold of any index file.
//!
//! A fuzzer would never get past a checksum. So an input is tried as it is, and again with its checksums made right.

use std::sync::LazyLock;

use hitgate_core::downloads::Metrics;
use hitgate_core::downloads::catalog::{Catalog, FileId, Record};
use hitgate_core::fuzzing::first_line;
use hitgate_core::gateway::CoreSettings;
use hitgate_core::metrics::Registry;
use hitgate_wire::fuzzing::Target;

use super::index;

pub(crate) const INDEX: Target = Target { name: "index", check: index, seeds: indexes };

fn index(input: &[u8]) -> Option<()> {
    // Whatever it returns, it must not panic.
    let _ = index::parse(input);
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
    static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics::new(&Registry::default()));
    let ids: Vec<FileId> = records.keys().copied().collect();
    let mut catalog = Catalog::new(MAX_SIZE, CoreSettings::default().policy(), &METRICS);
    catalog
        .restore(records.into_values().filter(|record| !record.awaits_hash_check()).collect(), *ids.last()?);
    assert!(ids.iter().filter_map(|&id| catalog.get(id)).map(Record::footprint).sum::<u64>() <= MAX_SIZE);
    for id in ids {
        catalog.remove(id);
    }
    assert_eq!(catalog.file_count(), 0);
    Some(())
}

fn indexes() -> Vec<Vec<u8>> {
    vec![include_bytes!("format-1.index").into()]
}

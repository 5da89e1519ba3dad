//! What a relayed query costs in CPU time, and what a cached one saves on the wire.

use anyhow::Result;
use hitgate_wire::Message;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::figure::{Figure, Target};
use super::load::{HURRIED, Load, new_query};
use super::proxy::Proxy;
use super::{Bench, Contender, interleave};
use crate::lab::{Daemon, Lab};
use crate::peer::{Encoding, fresh_muid};
use crate::workload::{NEIGHBORS_PER_SERVENT, Shape};

const LINKS: usize = 64;
const UNIT: &str = "µs of CPU a query";
/// The share of queries that Patro and Hu's cache answered.
const REPEATS: f64 = 0.3815;

pub(super) fn single_misses(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    let count = bench.pick(128_000, 32_000, 640);
    let samples = cpu_for_each_query(bench, "", |load| load.push_misses(1, count))?;
    Ok(vec![Figure::beside("HAProxy", "relay_cpu", UNIT, samples, Target::AtMost(1.0))])
}

pub(super) fn paper_mix(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    let each = bench.pick(128_000, 32_000, 640) / LINKS;
    let samples =
        cpu_for_each_query(bench, HURRIED, |load| load.push(1, |link| with_repeats(link).take(each)))?;
    Ok(vec![Figure::beside("HAProxy", "paper_cpu", UNIT, samples, Target::AtMost(0.8))])
}

pub(super) fn batches(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    let count = bench.pick(1_024_000, 384_000, 12_800);
    let samples = cpu_for_each_query(bench, "", |load| load.push_misses(200, count))?;
    Ok(vec![Figure::beside("HAProxy", "batch_cpu", UNIT, samples, Target::AtMost(6.0))])
}

fn cpu_for_each_query(
    bench: &Bench<'_>,
    settings: &str,
    push: impl Fn(&mut Load) -> Result<()>,
) -> Result<[Vec<f64>; 2]> {
    let lab = Lab::new()?;
    interleave(bench.rounds(), Contender::BOTH, |contender| {
        let proxy = Proxy::start(bench, &lab, contender, settings)?;
        let mut load = Load::open(&lab, LINKS, Encoding::Plain)?;
        let before = proxy.process().cpu_time()?;
        push(&mut load)?;
        let spent = proxy.process().cpu_time()? - before;
        load.check(&proxy)?;
        Ok(spent.as_secs_f64() * 1e6 / load.sent as f64)
    })
}

fn with_repeats(link: usize) -> impl Iterator<Item = Message> {
    let (mut random, mut asked) = (ChaCha8Rng::seed_from_u64(link as u64), Vec::<Message>::new());
    std::iter::repeat_with(move || match asked.choose(&mut random).filter(|_| random.random_bool(REPEATS)) {
        Some(earlier) => Message { muid: fresh_muid(), ..earlier.clone() },
        None => {
            let query = new_query(random.random());
            asked.push(query.clone());
            query
        }
    })
}

/// The servents flush after each query, as real ones do at the paper's rate.
pub(super) fn deflate_saving(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    let shape = Shape { servents: 1, new_searches_per_second: bench.pick(13.7, 3.0, 0.05), ..Shape::PAPER };
    let lab = Lab::new()?;
    let daemon = Daemon::start(&lab, bench.hitgate, HURRIED)?;
    let mut load = Load::open(&lab, NEIGHBORS_PER_SERVENT, Encoding::Deflate)?;
    load.push_workload(1, shape)?;
    load.check_counts(&daemon)?;
    let metrics = daemon.metrics()?;
    let saved = |name, more_labels: &[&str]| {
        let [inside, outside] =
            ["inside", "outside"].map(|side| metrics.sum(name, &[&[side], more_labels].concat()) as f64);
        vec![100.0 * (1.0 - outside / inside)]
    };
    let samples = [saved("wire_bytes_total", &["outbound"]), saved("query_bytes_total", &[])];
    Ok(vec![Figure::beside("its frames", "deflate_saving", "% of bytes out", samples, Target::AtLeast(0.9))])
}

//! The paper's hour of queries, pushed through the daemon as fast as it takes them.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hitgate::wire::{Frame, Message};

use crate::lab::{self, Daemon, Lab};
use crate::peer::{Encoding, End, Pair, fresh_muid};
use crate::table::{mebibytes, percent, table};
use crate::workload::{self, NEIGHBORS_PER_SERVENT, Shape};

const MIB: u64 = 1 << 20;
const QUERIES_PER_WRITE: usize = 50;

/// The hour passes in seconds, so the usable delay has to shrink with it. Left at 15 s, it keeps
/// every query in flight to the end, which is the hardest case for the budget.
const CASES: [(u64, &str); 4] = [(256, "15ms"), (256, "15s"), (64, "15ms"), (8, "15ms")];

pub(super) fn run(hitgate: &Path) -> Result<()> {
    let mut queries = vec![Vec::new(); Shape::PAPER.servents];
    Shape::PAPER.searches().for_each(|search| queries[search.servent].push(search.query()));
    let sent = (queries.iter().map(Vec::len).sum::<usize>() * NEIGHBORS_PER_SERVENT) as u64;
    let bytes =
        queries.iter().flatten().map(|query| query.frame().wire_len()).sum::<usize>() * NEIGHBORS_PER_SERVENT;

    let (direct, arrived) = push(&Lab::new()?, &queries)?;
    ensure!(arrived == sent, "{arrived} of {sent} queries arrived without the daemon");
    println!(
        "{sent} synthetic queries of {} bytes on average; {direct:.1?} with the kernel alone forwarding\n",
        bytes as u64 / sent
    );

    let (mut rows, mut is_met) = (Vec::new(), true);
    for (max_memory, usable_after) in CASES {
        let lab = Lab::new()?;
        let daemon = Daemon::start(
            &lab,
            hitgate,
            &format!("cache = {{ max_memory = '{max_memory}MiB', usable_after = '{usable_after}' }}"),
        )?;
        let (took, arrived) = push(&lab, &queries)?;
        let (metrics, resident, bound) =
            (daemon.metrics()?, daemon.peak_memory()?, max_memory * MIB * 5 / 4 + 16 * MIB);
        ensure!(
            metrics.sum("queries_total", &[]) == sent && metrics.forwarded() == arrived,
            "{sent} queries were sent and {arrived} arrived, but the daemon counts {} and {}",
            metrics.sum("queries_total", &[]),
            metrics.forwarded()
        );
        is_met &= took < Duration::from_secs(60) && resident <= bound;
        rows.push([
            format!("{max_memory} MiB, {usable_after}"),
            format!("{:.1} s", took.as_secs_f64()),
            format!("{:.1}", took.div_duration_f64(direct)),
            percent(1.0 - arrived as f64 / sent as f64),
            metrics.sum("cache_entries", &[]).to_string(),
            metrics.sum("cache_evictions_total", &[]).to_string(),
            mebibytes(resident),
            mebibytes(bound),
        ]);
    }
    let header = [
        "max_memory, usable_after",
        "Time",
        "Times the kernel's",
        "Hit ratio",
        "Entries",
        "Evictions",
        "Peak resident",
        "Bound",
    ];
    println!("{}", table(header, rows));
    ensure!(is_met, "a run took over a minute, or went over its bound");
    Ok(())
}

/// Sends each servent's queries on all of its links. Returns the time, and how many reached the neighbours.
fn push(lab: &Lab, queries: &[Vec<Message>]) -> Result<(Duration, u64)> {
    let mut links = Vec::new();
    for (servent, queries) in (2..).zip(queries) {
        for _ in 0..NEIGHBORS_PER_SERVENT {
            links.push((
                lab.link(lab::inside(servent), lab::outside(2 + links.len() as u8), Encoding::Plain)?,
                queries,
            ));
        }
    }
    let last = Message::new(fresh_muid(), Frame::PING, Vec::new());
    let start = Instant::now();
    let arrived = thread::scope(|scope| {
        let (mut threads, last) = (Vec::new(), &last);
        for (Pair { inside: End { sender, receiver }, outside }, queries) in
            links.iter_mut().map(|(pair, queries)| (pair, *queries))
        {
            threads.push(scope.spawn(move || {
                queries.chunks(QUERIES_PER_WRITE).try_for_each(|batch| sender.send(batch))?;
                sender.send([last]).map(|()| 0)
            }));
            threads.push(scope.spawn(move || receiver.receive_until(last).map(|_| 0)));
            threads.push(scope.spawn(move || answer(outside, last)));
        }
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
            .sum::<Result<u64>>()
    })?;
    let took = start.elapsed();
    // A coalesced query that goes out after all may do so behind its link's last one.
    let stragglers = links.iter_mut().map(|(pair, _)| Ok(pair.send_out(&[])?.len() as u64));
    Ok((took, arrived + stragglers.sum::<Result<u64>>()?))
}

/// Plays a neighbour until `last` comes, sends that back, and tells how many queries came before it.
fn answer(neighbor: &mut End, last: &Message) -> Result<u64> {
    let mut queries = 0;
    loop {
        let message = neighbor.receiver.receive()?;
        if message == *last {
            return neighbor.sender.send([last]).map(|()| queries);
        }
        queries += 1;
        neighbor.sender.send(&workload::hits(&message))?;
    }
}

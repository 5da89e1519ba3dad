//! Servents search through the real daemon, and a capture of that is replayed to the same figures.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hitgate::wire::{Frame, Hit, Message, Query};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::http::{Downloader, Source, path_by_hash};
use crate::lab::{self, Daemon, Lab, Metrics};
use crate::peer::{Encoding, Pair, fresh_muid};
use crate::table::{percent, table};

const USABLE_AFTER: Duration = Duration::from_secs(2);
const MOODS: [&str; 8] = ["free", "early", "live", "slow", "modal", "northern", "late", "electric"];
const GENRES: [&str; 6] = ["jazz", "blues", "choir", "piano", "tango", "birdsong"];

/// The metric, and the section of a replay's JSON that must hold the same figures.
const COMPARED: [(&str, &str, &[&str]); 5] = [
    ("queries_total", "queries", &["hit", "coalesced", "duplicate", "miss"]),
    ("query_bytes_total", "query_bytes", &["inside", "outside"]),
    ("hit_bytes_total", "hit_bytes", &["inside", "outside"]),
    ("download_bytes_total", "downloads.bytes", &["hit", "miss"]),
    ("links_total", "links", &["gnutella"]),
];

pub fn run(hitgate: &Path) -> Result<()> {
    println!("Three network namespaces:  inside 10.1.0.0/24 -- gateway -- outside 198.18.0.0/24");
    let lab = Lab::new()?;
    let rules_before = lab.gateway.run("nft list ruleset; ip rule")?;
    let mut tcpdump = lab.capture("demo.pcap")?;
    let mut daemon = Daemon::start(
        &lab,
        hitgate,
        &format!("cache.usable_after = {}\n{}", USABLE_AFTER.as_secs(), lab.store_settings()),
    )?;
    println!(
        "hitgate runs in the gateway, with usable_after = {USABLE_AFTER:?}, and nftables hands it port 6346.\n"
    );

    let mut servents = [
        lab.link(lab::inside(2), lab::outside(2), Encoding::Plain)?,
        lab.link(lab::inside(3), lab::outside(2), Encoding::Deflate)?,
        lab.link(lab::inside(4), lab::outside(2), Encoding::Deflate)?,
        lab.link(lab::inside6(2), lab::outside6(2), Encoding::Plain)?,
    ];
    tell_the_story(&mut servents)?;
    download(&lab, &mut servents[0])?;
    println!("\nFour servents now make 600 random searches, on plain, deflate and IPv6 links.\n");
    search_at_random(&mut servents)?;

    let metrics = daemon.metrics()?;
    // tcpdump drops what it has not yet taken from the kernel when it is stopped.
    sleep(Duration::from_millis(500));
    tcpdump.stop().context("tcpdump")?;
    compare(&metrics, &replay(hitgate, &daemon.settings_file, &lab.path("demo.pcap"))?)?;

    drop(servents);
    daemon.process.stop().context("the daemon")?;
    ensure!(lab.gateway.run("nft list ruleset; ip rule")? == rules_before, "the daemon left rules behind");
    println!("The daemon has removed its rules, and the namespaces end with this command.");
    Ok(())
}

fn tell_the_story(servents: &mut [Pair]) -> Result<()> {
    let mut tell = |servent: usize, text: &str, expected_to_go_out: bool, why: &str| {
        let (went_out, results) = search(&mut servents[servent], &Message::query(fresh_muid(), text))?;
        ensure!(went_out == expected_to_go_out, "the search for {text:?} did not go as it should");
        let seen_as = servents[servent].outside.sender.socket.peer_addr()?.ip();
        println!("  {seen_as} searches for {:14} {results} results, {why}", format!("{text:?}:"));
        Ok(())
    };
    tell(0, "free jazz", true, "from the neighbour")?;
    tell(1, "free jazz", false, "by joining the search in flight")?;
    tell(1, "kazoo duet", true, "from the neighbour")?;
    wait_until_usable();
    tell(2, "free jazz", false, "from the cache")?;
    tell(0, "kazoo duet", false, "and the neighbour is not asked again")
}

/// Follows a hit to its source, and then asks another source for the same file.
fn download(lab: &Lab, link: &mut Pair) -> Result<()> {
    link.send_out(&[Message::query(fresh_muid(), "free jazz")])?;
    let replies = link.send_in(&[])?;
    let named = replies.first().and_then(|hit| Hit::parse(&hit.payload)).context("no hit came")?.source;
    println!(
        "\nThe source listens on port {}, and the hit that the servent got names {named}.\n",
        lab::GNUTELLA_PORT
    );
    let song = b"la ".repeat(1_000_000);
    for (servent, host) in [(lab::inside(2), (*named.ip()).into()), (lab::inside(3), lab::outside(4))] {
        let source = Source::start(lab, (host, lab::GNUTELLA_PORT).into())?;
        source.share(&path_by_hash(&song), &song[..]);
        let arrived = Downloader::connect(lab, servent, (host, named.port()).into())?
            .get(&path_by_hash(&song), None)?;
        ensure!(arrived == song, "wrong bytes arrived");
        println!(
            "  {servent} downloads {} bytes from {host}, which sends {}",
            song.len(),
            source.bytes_sent()
        );
        sleep(Duration::from_millis(300));
    }
    Ok(())
}

fn search_at_random(servents: &mut [Pair]) -> Result<()> {
    let mut random = ChaCha8Rng::seed_from_u64(6346);
    for _ in 0..2 {
        for _ in 0..300 {
            let words =
                [&MOODS[..], &GENRES].map(|words| words.choose(&mut random).copied().unwrap_or_default());
            let year = if random.random_bool(0.6) {
                format!(" {}", random.random_range(1950..2000))
            } else {
                String::new()
            };
            let servent = random.random_range(0..servents.len());
            search(&mut servents[servent], &Message::query(fresh_muid(), words.join(" ") + &year))?;
        }
        wait_until_usable();
    }
    Ok(())
}

/// Tells whether the query reached the neighbour, and how many results the servent got.
fn search(link: &mut Pair, query: &Message) -> Result<(bool, usize)> {
    let arrived = link.send_out(std::slice::from_ref(query))?;
    let replies = link.send_in(&arrived.iter().filter_map(neighbors_answer).collect::<Vec<_>>())?;
    let hits = replies.iter().filter(|reply| (reply.code, reply.muid) == (Frame::HIT, query.muid));
    Ok((
        !arrived.is_empty(),
        hits.filter_map(|hit| Hit::parse(&hit.payload)).map(|hit| hit.results.len()).sum(),
    ))
}

/// The neighbour shares three takes of every mood and genre.
fn neighbors_answer(query: &Message) -> Option<Message> {
    let text = str::from_utf8(Query::parse(&query.payload)?.text).ok()?;
    let (mood, genre) = text.split_once(' ')?;
    let names = [1, 2, 3].map(|take| format!("{text}, take {take}.ogg"));
    (MOODS.contains(&mood) && GENRES.contains(&genre)).then(|| query.answered_by(&Hit::listing(&names)))
}

fn wait_until_usable() {
    sleep(USABLE_AFTER + Duration::from_millis(200));
}

fn replay(hitgate: &Path, settings: &Path, capture: &Path) -> Result<serde_json::Value> {
    let done =
        Command::new(hitgate).args(["replay", "--json", "--config"]).args([settings, capture]).output()?;
    ensure!(done.status.success(), "the replay failed: {}", String::from_utf8_lossy(&done.stderr));
    Ok(serde_json::from_slice(&done.stdout)?)
}

fn compare(live: &Metrics, replayed: &serde_json::Value) -> Result<()> {
    let figures = COMPARED.iter().flat_map(|&(metric, section, labels)| {
        labels.iter().map(move |&label| {
            [
                format!("{section}.{label}"),
                live.sum(metric, &[label]).to_string(),
                section.split('.').fold(replayed, |inner, key| &inner[key])[label].to_string(),
            ]
        })
    });
    let rows: Vec<_> = figures.collect();
    println!("{}\n", table(["", "Daemon's metrics", "Replay of its capture"], rows.clone()));
    ensure!(rows.iter().all(|[_, live, replayed]| live == replayed), "the replay disagrees with the daemon");
    let saved = |outside: u64, inside: u64| percent(1.0 - outside as f64 / inside as f64);
    let saved_bytes = |metric| saved(live.sum(metric, &["outside"]), live.sum(metric, &["inside"]));
    println!(
        "Saved, on this synthetic traffic: {} of queries, {} of query bytes and {} of hit bytes.",
        saved(live.forwarded(), live.sum("queries_total", &[])),
        saved_bytes("query_bytes_total"),
        saved_bytes("hit_bytes_total"),
    );
    println!("The replay of tcpdump's capture gives the same figures.");
    Ok(())
}

//! What each setting of the cache saves and what it costs users, in a simulated network. `docs/tuning.md` has the method.

mod border;
mod network;
mod score;
mod world;

pub use score::Row;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use self::border::Border;
use self::network::Network;
use self::score::Score;
use self::world::World;
use crate::experiment::{Output, in_parallel};
use crate::plot::Panel;
use crate::table::{percent, table};

/// All but the two files are the defaults with some change.
const PROFILES: [(&str, &str); 14] = [
    ("paper", include_str!("../../paper.toml")),
    ("default", ""),
    ("no-subsume-ttl", "cache.subsume_ttl = false"),
    ("normalize-text", "cache.normalize_text = true"),
    ("scope-gateway", "cache.scope = 'gateway'"),
    ("answer-outside", "cache.answer_outside = true"),
    ("clear-out-of-band", "cache.clear_out_of_band = true"),
    ("skip-free-riders", "cache.skip_free_riders = true"),
    ("lifetime-5m", "cache.lifetime = '5m'"),
    ("lifetime-15m", "cache.lifetime = '15m'"),
    ("no-ttr", "consistency.mode = 'push'"),
    (
        "thrifty",
        "cache = { normalize_text = true, clear_out_of_band = true, skip_free_riders = true, answer_outside = true }",
    ),
    (
        "bold",
        "cache = { normalize_text = true, clear_out_of_band = true, skip_free_riders = true, answer_outside = true, scope = 'gateway' }",
    ),
    ("boldest", include_str!("../../boldest.toml")),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// All servents flood, as in 2003
    Flat,
    /// Leaves and ultrapeers, with dynamic querying
    Ultrapeer,
}

#[derive(Clone, Debug, clap::Parser)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', default_value = "flat,ultrapeer")]
    mode: Vec<Mode>,
    /// How many servents are behind the gateway
    #[arg(long, value_delimiter = ',', default_value = "8,128", value_parser = clap::value_parser!(u32).range(2..=512))]
    inside: Vec<u32>,
    /// How many there are in all
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(100..=50_000))]
    servents: u32,
    /// Virtual time, of which the first third only fills the cache
    #[arg(long, default_value = "30m", value_parser = humantime::parse_duration)]
    length: Duration,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// How many seeds to add up
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: u32,
    /// Only these profiles
    #[arg(long, value_delimiter = ',', value_parser = PROFILES.map(|(name, _)| name))]
    profile: Vec<String>,
    /// Also try this settings file; may be repeated
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let rows = simulate(arguments)?;
    let header = [
        "Mode",
        "Inside",
        "Profile",
        "Hit ratio",
        "Saving",
        "Recall",
        "Inside users'",
        "Of any source",
        "Emptied",
        "Departed",
    ];
    let cells = rows.iter().map(|row| {
        let [a, b, c, d, e, f, g] = [
            row.hit_ratio,
            row.saving,
            row.recall,
            row.recall_inside,
            row.recall_of_any_source,
            row.emptied,
            row.departed,
        ]
        .map(percent);
        [
            format!("{:?}", row.mode).to_lowercase(),
            row.inside.to_string(),
            row.profile.clone(),
            a,
            b,
            c,
            d,
            e,
            f,
            g,
        ]
    });
    let panel = |rows: &[Row]| Panel {
        title: format!("{:?}, {} servents inside", rows[0].mode, rows[0].inside),
        x_label: "Queries saved, %".to_owned(),
        y_label: "Recall, %".to_owned(),
        series: rows
            .iter()
            .map(|row| (row.profile.clone(), vec![(100.0 * row.saving, 100.0 * row.recall)]))
            .collect(),
    };
    let panels: Vec<_> = rows.chunk_by(|a, b| (a.mode, a.inside) == (b.mode, b.inside)).map(panel).collect();
    arguments.output.report(&rows, &table(header, cells), &panels)
}

pub fn simulate(arguments: &Arguments) -> Result<Vec<Row>> {
    let Arguments { servents, length, seed, seeds, .. } = *arguments;
    ensure!(
        arguments.inside.iter().all(|&inside| 2 * inside <= servents),
        "--inside must be at most half of --servents"
    );
    ensure!(
        u128::from(servents) * length.as_millis() <= 1 << 39,
        "so many servents for so long would not fit in memory"
    );
    let is_chosen =
        |name: &str| arguments.profile.is_empty() || arguments.profile.iter().any(|chosen| chosen == name);
    let mut profiles: Vec<_> = PROFILES
        .iter()
        .filter(|(name, _)| is_chosen(name))
        .map(|&(name, text)| (name.to_owned(), text.to_owned()))
        .collect();
    for path in &arguments.config {
        profiles.push((
            path.display().to_string(),
            fs::read_to_string(path).with_context(|| path.display().to_string())?,
        ));
    }
    let mut rows = Vec::new();
    for &mode in &arguments.mode {
        let mut scores = vec![Score::default(); arguments.inside.len() * profiles.len()];
        let cases: Vec<_> = arguments
            .inside
            .iter()
            .flat_map(|&inside| profiles.iter().map(move |profile| (inside, profile)))
            .collect();
        for seed in (u64::from(seed)..).take(seeds as usize) {
            let world = World::new(mode, servents as usize, length, seed);
            let twins = in_parallel(&arguments.inside, |&inside| {
                Ok((inside, Network::run(&world, Border::new(&world, inside, None)?, |_| true)))
            });
            let twins = twins.into_iter().collect::<Result<std::collections::HashMap<_, _>>>()?;
            let scored = in_parallel(&cases, |&(inside, (name, settings))| {
                let (twin, mut score) = (&twins[&inside], Score::default());
                let crosses = |search: u32| twin[search as usize].lowest_reached < inside;
                let run = Network::run(
                    &world,
                    Border::new(&world, inside, Some(settings)).with_context(|| name.clone())?,
                    crosses,
                );
                for (index, search) in world
                    .searches
                    .iter()
                    .enumerate()
                    .filter(|&(index, search)| crosses(index as u32) && search.at >= length / 3)
                {
                    score.add(&twin[index], &run[index], search.asker < inside);
                }
                anyhow::Ok(score)
            });
            scores =
                scores.iter().zip(scored).map(|(sum, score)| Ok(score?.merge(sum))).collect::<Result<_>>()?;
        }
        rows.extend(
            cases.iter().zip(scores).map(|(&(inside, (name, _)), score)| score.row(mode, inside, name)),
        );
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn rows(more: &[&str]) -> Vec<Row> {
        simulate(&Arguments::parse_from(
            [&["overlay", "--servents=300", "--inside=16", "--length=6m"], more].concat(),
        ))
        .unwrap()
    }

    #[test]
    fn a_gateway_that_keeps_nothing_is_its_own_twin() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "cache = { usable_after = 0, lifetime = '1us' }").unwrap();
        let rows = rows(&["--profile=paper", "--config", file.path().to_str().unwrap()]);
        for pair in rows.chunks(2) {
            let (cached, uncached) = (&pair[0], &pair[1]);
            assert!(
                uncached.recall > 0.995 && uncached.departed == 0.0 && cached.saving > uncached.saving,
                "{pair:?}"
            );
        }
    }

    #[test]
    fn a_seed_gives_the_same_rows_each_time_and_another_seed_does_not() {
        let saving = |seed| rows(&["--profile=default", "--mode=ultrapeer", "--seed", seed])[0].saving;
        assert!(saving("1") == saving("1") && saving("1") != saving("2"));
    }
}

//! `plugin bench`: the time from a request's parameters to their shards, through each strategy and
//! through a native function.

use super::Options;
use super::samples::{self, show};
use super::subject::{Setting, Subject};
use crate::cli::output::{self, say};
use crate::ids::ShardId;
use crate::plugins::Strategy;
use crate::value::{Key, KeyKind, Param};
use anyhow::Context;
use serde::Serialize;
use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const BATCH: usize = 1000;
/// The contestants take turns, since the speed of a shared machine drifts.
const TURN: Duration = Duration::from_millis(50);
const ROUNDS: usize = 15;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    setting: Setting,
}

enum Contestant {
    /// The rule of the projects that `plugin new` writes.
    Native(Vec<ShardId>),
    Plugin(Strategy),
}

#[derive(Serialize)]
struct Figures {
    strategy: String,
    batch_ns_per_key: f64,
    alone_ns_per_key: f64,
}

fn native_place(key: &[Key]) -> Option<i64> {
    let fnv = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    match key {
        [Key::Integer(id)] => Some(id.div_euclid(1000)),
        [Key::Text(text) | Key::Uuid(text)] => Some(text.bytes().fold(0x811c_9dc5, fnv).into()),
        _ => None,
    }
}

impl Contestant {
    async fn route(&self, kinds: &[KeyKind], keys: &[Vec<Param>]) -> anyhow::Result<Vec<Option<ShardId>>> {
        let canonical = |(kind, value): (&KeyKind, &Param)| kind.key(value)?.context("a key is NULL");
        let keys = keys
            .iter()
            .map(|key| kinds.iter().zip(key).map(canonical).collect())
            .collect::<anyhow::Result<Vec<Vec<_>>>>()?;
        Ok(match self {
            Self::Plugin(strategy) => strategy.route(keys).await?,
            Self::Native(shards) => {
                let shard = |place: i64| shards[place.rem_euclid(shards.len() as i64) as usize].clone();
                keys.iter().map(|key| native_place(key).map(shard)).collect()
            }
        })
    }

    async fn nanoseconds_per_key(
        &self,
        kinds: &[KeyKind],
        keys: &[Vec<Param>],
        per_call: usize,
    ) -> anyhow::Result<f64> {
        let (start, mut routed) = (Instant::now(), 0);
        for batch in keys.chunks(BATCH).cycle().take_while(|_| start.elapsed() < TURN) {
            for call in batch.chunks(per_call) {
                routed += black_box(self.route(kinds, call).await?).len();
            }
        }
        Ok(start.elapsed().as_nanos() as f64 / routed as f64)
    }
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

pub async fn run(Arguments { files, setting }: &Arguments, options: &Options) -> anyhow::Result<()> {
    let mut subjects = Vec::new();
    for file in files {
        subjects.push(Subject::load(file, setting, options).await?);
    }
    let Subject { key_type, shards, .. } = subjects.first().context("name a file")?;
    let kinds = if key_type.is_empty() { vec![KeyKind::Number] } else { key_type.clone() };
    let samples = samples::usual(&kinds);
    let keys: Vec<Vec<_>> = samples.iter().map(|key| key.iter().map(Key::to_param).collect()).collect();
    let mut contestants =
        Vec::from_iter(native_place(&samples[0]).map(|_| ("(native)".into(), Contestant::Native(shards.clone()))));
    for subject in &subjects {
        contestants.push((subject.version.name().to_owned(), Contestant::Plugin(subject.start().await?)));
    }
    let mut times = vec![[Vec::new(), Vec::new()]; contestants.len()];
    for _ in 0..ROUNDS {
        for ((_, contestant), times) in contestants.iter().zip(&mut times) {
            for (per_call, times) in [BATCH, 1].into_iter().zip(times) {
                times.push(contestant.nanoseconds_per_key(&kinds, &keys, per_call).await?);
            }
        }
    }
    let figures = contestants.into_iter().zip(times).map(|((strategy, _), [batch, alone])| Figures {
        strategy,
        batch_ns_per_key: median(batch),
        alone_ns_per_key: median(alone),
    });
    if options.json {
        say!("{}", serde_json::json!({ "key_type": kinds, "strategies": Vec::from_iter(figures) }));
        return Ok(());
    }
    say!("Microseconds for one key of type {}, the median of {ROUNDS} rounds", show(&kinds));
    let micros = |nanos: f64| format!("{:.3}", nanos / 1e3);
    let row = |row: Figures| vec![row.strategy, micros(row.batch_ns_per_key), micros(row.alone_ns_per_key)];
    output::table(&["strategy", "in batches of 1000", "alone"], figures.map(row));
    Ok(())
}

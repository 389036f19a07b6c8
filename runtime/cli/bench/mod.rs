//! `bench`: transfers between two shards, through the running server.
//!
//! Each client moves money among its own accounts, so the figures measure commits and not lock waits.

mod baseline;
mod caller;

use super::Options;
use super::client::Client;
use super::output::{self, say};
use crate::config::Config;
use crate::error::Code;
use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use serde::Serialize;
use serde_json::{Value, json};

use std::time::{Duration, Instant};

const TABLE: &str = "CREATE TABLE bench_accounts (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL)";
const DEBIT: &str = "UPDATE bench_accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1";
const CREDIT: &str = "UPDATE bench_accounts SET balance = balance + $1 WHERE id = $2";
/// For each client, on each shard.
const ACCOUNTS: i64 = 100;
const OPENING_BALANCE: i64 = 1_000_000_000;
/// The two sides alternate this often, since the speed of a shared machine drifts within seconds.
const TURN: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(i64).range(1..=256))]
    clients: i64,
    /// The length of each round
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// In each round, also run hand-written two-phase commit on the same two PostgreSQL shards
    #[arg(long)]
    baseline: bool,
    /// Make each transfer a saga of two steps. The baseline is then the two updates with no coordination
    #[arg(long)]
    saga: bool,
    /// Also read all balances this often each second. The baseline is then the same transfers without the reads
    #[arg(long, value_name = "N", conflicts_with_all = ["baseline", "saga"], value_parser = clap::value_parser!(u32).range(1..=1000))]
    reads: Option<u32>,
}

impl Arguments {
    fn has_baseline(&self) -> bool {
        self.baseline || self.reads.is_some()
    }
}

/// One client's way of making a transfer from an even account to an odd one.
trait Teller: Send + 'static {
    fn transfer(&mut self, from: i64, to: i64) -> impl Future<Output = anyhow::Result<()>> + Send;
}

#[derive(Default)]
struct Sample {
    latencies: Vec<Duration>,
    elapsed: Duration,
}

#[derive(Serialize)]
struct Measure {
    per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
}

impl From<Sample> for Measure {
    fn from(Sample { mut latencies, elapsed }: Sample) -> Self {
        latencies.sort();
        let percentile = |percent| {
            latencies.get(latencies.len() * percent / 100).map_or(0.0, |time: &Duration| time.as_secs_f64() * 1e3)
        };
        Self {
            per_second: latencies.len() as f64 / elapsed.as_secs_f64(),
            p50_ms: percentile(50),
            p99_ms: percentile(99),
        }
    }
}

async fn take_turn(tellers: &mut Vec<impl Teller>, sample: &mut Sample) -> anyhow::Result<()> {
    let start = Instant::now();
    let work = |(client, mut teller): (i64, _)| {
        tokio::spawn(async move {
            let account = || 2 * (client * ACCOUNTS + rand::random_range(0..ACCOUNTS));
            let mut latencies = Vec::new();
            while start.elapsed() < TURN {
                let began = Instant::now();
                Teller::transfer(&mut teller, account(), account() + 1).await?;
                latencies.push(began.elapsed());
            }
            anyhow::Ok((teller, latencies))
        })
    };
    for task in (0..).zip(std::mem::take(tellers)).map(work).collect::<Vec<_>>() {
        let (teller, latencies) = task.await??;
        tellers.push(teller);
        sample.latencies.extend(latencies);
    }
    sample.elapsed += start.elapsed();
    Ok(())
}

/// The benchmark's table, on its two shards.
struct Bank {
    client: Client,
    shards: [String; 2],
    /// The config shards the table, so the statements need not name their shards.
    routed: bool,
}

impl Bank {
    async fn find(client: Client) -> anyhow::Result<Self> {
        let tables: Value = client.get("/admin/tables?after=bench_account&limit=1000").await?.succeeded()?.parse()?;
        let table = tables["tables"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|table| table["name"] == "bench_accounts" && table["kind"] != "single");
        let (shards, routed) = match table {
            Some(table) if table["strategy"] == "modulo" && table["key"] == "id" => {
                (serde_json::from_value(table["shards"].clone()).ok(), true)
            }
            Some(_) => (None, true),
            None => {
                let listed: Value = client.get("/admin/shards?limit=2").await?.succeeded()?.parse()?;
                (serde_json::from_value(json!([listed["shards"][0]["id"], listed["shards"][1]["id"]])).ok(), false)
            }
        };
        let shards = shards.context(
            "the benchmark needs two shards; if the config has `bench_accounts`, it must be modulo of `id` over two",
        )?;
        Ok(Self { client, shards, routed })
    }

    async fn on_each_shard(&self, ddl: &str) -> anyhow::Result<()> {
        for shard in &self.shards {
            self.client.post("/admin/schema", &json!({"sql": ddl,  "shard": shard})).await?.succeeded()?;
        }
        Ok(())
    }

    async fn open(&self, clients: i64) -> anyhow::Result<()> {
        for shard in &self.shards {
            // A table of this name is the user's, or another run's. Neither is ours to empty.
            let probe = self
                .client
                .post("/v1/query", &json!({"sql": "SELECT 1 FROM bench_accounts WHERE 1 = 0", "shard": shard}))
                .await?;
            let is_there = probe.error.is_none_or(|error| error.code == Code::PlacementConflict);
            ensure!(!is_there, "shard `{shard}` already has a table `bench_accounts`; drop it first");
        }
        self.on_each_shard(TABLE).await?;
        for (side, shard) in (0..).zip(&self.shards) {
            let rows: Vec<_> =
                (0..clients * ACCOUNTS).map(|index| format!("({}, {OPENING_BALANCE})", 2 * index + side)).collect();
            let insert =
                json!({"sql": format!("INSERT INTO bench_accounts VALUES {}", rows.join(",")), "shard": shard});
            self.client.post("/v1/transactions", &json!({"operations": [insert]})).await?.succeeded()?;
        }
        Ok(())
    }

    /// For one turn. Each read must find the opening total.
    async fn read_balances(&self, per_second: u32, clients: i64) -> anyhow::Result<()> {
        #[derive(serde::Deserialize)]
        struct Rows {
            rows: Vec<(i64,)>,
        }
        let read = async |number| {
            tokio::time::sleep(TURN * number / per_second).await;
            let query = json!({"sql": "SELECT balance FROM bench_accounts"});
            let Rows { rows } = self.client.post("/v1/query", &query).await?.succeeded()?.parse()?;
            let excess = rows.iter().map(|(balance,)| balance).sum::<i64>() - 2 * clients * ACCOUNTS * OPENING_BALANCE;
            ensure!(excess == 0, "a read of all balances was off by {excess}");
            Ok(())
        };
        try_join_all((0..per_second).map(read)).await.map(drop)
    }

    async fn audit(&self, transfers: i64) -> anyhow::Result<()> {
        for (shard, expected) in self.shards.iter().zip([-transfers, transfers]) {
            let query =
                json!({"sql": format!("SELECT sum(balance - {OPENING_BALANCE}) FROM bench_accounts"), "shard": shard});
            let reply: Value = self.client.post("/v1/query", &query).await?.succeeded()?.parse()?;
            let moved = reply["rows"][0][0].to_string();
            ensure!(
                moved.trim_matches('"') == expected.to_string(),
                "shard `{shard}` changed by {moved}, not by {expected}"
            );
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Round {
    shardwright: Measure,
    baseline: Option<Measure>,
}

impl Round {
    fn ratio(&self) -> Option<f64> {
        self.baseline.as_ref().map(|baseline| self.shardwright.per_second / baseline.per_second)
    }

    fn cells(&self) -> Vec<String> {
        let cells = |Measure { per_second, p50_ms, p99_ms, .. }: &Measure| {
            [format!("{per_second:.0}"), format!("{p50_ms:.1}"), format!("{p99_ms:.1}")]
        };
        let measures = std::iter::once(&self.shardwright).chain(&self.baseline);
        measures.flat_map(cells).chain(self.ratio().map(|ratio| format!("{ratio:.2}"))).collect()
    }
}

async fn rounds(
    bank: &Bank,
    mut by_hand: Option<Vec<baseline::ByHand>>,
    arguments: &Arguments,
) -> anyhow::Result<Vec<Round>> {
    let mut ours = try_join_all((0..arguments.clients).map(|_| caller::Caller::connect(bank, arguments.saga))).await?;
    let (mut rounds, mut transfers) = (Vec::new(), 0);
    // The first round is a warm-up.
    for turns in std::iter::once(1).chain((0..arguments.rounds).map(|_| arguments.seconds)) {
        let (mut shardwright, mut baseline) = (Sample::default(), Sample::default());
        for _ in 0..turns {
            if let Some(reads) = arguments.reads {
                tokio::try_join!(take_turn(&mut ours, &mut shardwright), bank.read_balances(reads, arguments.clients))?;
                take_turn(&mut ours, &mut baseline).await?;
            } else {
                take_turn(&mut ours, &mut shardwright).await?;
            }
            if let Some(tellers) = &mut by_hand {
                take_turn(tellers, &mut baseline).await?;
            }
        }
        transfers += (shardwright.latencies.len() + baseline.latencies.len()) as i64;
        rounds.push(Round {
            shardwright: shardwright.into(),
            baseline: arguments.has_baseline().then(|| baseline.into()),
        });
    }
    bank.audit(transfers).await?;
    Ok(rounds.split_off(1))
}

pub async fn run(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    let bank = Bank::find(Client::new(&options.config)?).await?;
    ensure!(
        bank.routed || arguments.reads.is_none(),
        "--reads needs `bench_accounts` in the config, as modulo of `id`"
    );
    let by_hand = match arguments.baseline {
        true => Some(
            baseline::connect(&Config::load(&options.config)?, &bank.shards, arguments.clients, arguments.saga).await?,
        ),
        false => None,
    };
    bank.open(arguments.clients).await?;
    let rounds =
        rounds(&bank, by_hand, arguments).await.context("the table `bench_accounts` is left for inspection")?;
    bank.on_each_shard("DROP TABLE bench_accounts").await?;

    let mut ratios: Vec<_> = rounds.iter().filter_map(Round::ratio).collect();
    ratios.sort_by(f64::total_cmp);
    let median = ratios.get(ratios.len().saturating_sub(1) / 2);
    if options.json {
        say!(
            "{}",
            json!({"clients": arguments.clients, "routed": bank.routed, "rounds": rounds, "median_ratio": median})
        );
        return Ok(());
    }
    let routing =
        if bank.routed { "routed by `modulo`" } else { "with named shards, as the config has no `bench_accounts`" };
    say!("{} clients, transfers from {} to {}, {routing}\n", arguments.clients, bank.shards[0], bank.shards[1]);
    let header = ["transfers/s", "p50 ms", "p99 ms", "baseline/s", "p50 ms", "p99 ms", "ratio"];
    output::table(&header[..if arguments.has_baseline() { 7 } else { 3 }], rounds.iter().map(Round::cells));
    say!("\nThe shards' balances match the count of transfers.");
    median.inspect(|median| say!("Median ratio: {median:.2}"));
    Ok(())
}

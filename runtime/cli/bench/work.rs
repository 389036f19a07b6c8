//! The transfers that both sides of a benchmark make, and how they are timed.

use serde::Serialize;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const DEBIT: &str = "UPDATE bench_accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1";
pub const CREDIT: &str = "UPDATE bench_accounts SET balance = balance + $1 WHERE id = $2";
pub const OPENING_BALANCE: i64 = 1_000_000_000;
/// The number of accounts that each client has on each shard.
const OWN_ACCOUNTS: i64 = 100;
/// The two sides alternate this often, since the speed of a shared machine drifts within seconds.
pub const TURN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, clap::Args)]
pub struct Workload {
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(i64).range(1..=256))]
    pub clients: i64,
    /// Make each transfer a saga of two steps. The baseline is then the two updates with no coordination
    #[arg(long)]
    pub saga: bool,
    /// Keep each transfer on one shard. The baseline is then a plain transaction
    #[arg(long, conflicts_with_all = ["saga", "hot"])]
    pub local: bool,
    /// Send an idempotency key with each transfer
    #[arg(long)]
    pub keys: bool,
    /// Let all clients use the same N accounts on each shard
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i64).range(1..=OWN_ACCOUNTS))]
    pub hot: Option<i64>,
    /// Let this share of the transfers ask for more than the account has
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u32).range(0..=100))]
    pub refused: u32,
}

/// An account is on the shard with the index of its number, modulo the number of shards.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: i64,
    pub to: i64,
    pub amount: i64,
}

impl Workload {
    pub fn accounts(&self, shards: usize) -> i64 {
        self.clients * OWN_ACCOUNTS * shards as i64
    }

    fn draw(&self, client: i64, shards: i64) -> Transfer {
        let index = || match self.hot {
            Some(accounts) => rand::random_range(0..accounts),
            None => client * OWN_ACCOUNTS + rand::random_range(0..OWN_ACCOUNTS),
        };
        let from = rand::random_range(0..shards);
        let to = if self.local { from } else { (from + rand::random_range(1..shards)) % shards };
        let amount = if rand::random_ratio(self.refused, 100) { 1000 * OPENING_BALANCE } else { 1 };
        Transfer { from: index() * shards + from, to: index() * shards + to, amount }
    }
}

/// One client's way of making a transfer.
#[async_trait::async_trait]
pub trait Teller: Send {
    /// Says `false` if the account lacks the money.
    async fn transfer(&mut self, transfer: Transfer) -> anyhow::Result<bool>;
}

pub type Tellers = Vec<Box<dyn Teller>>;

/// By how much each account should have changed.
pub type Books = BTreeMap<i64, i64>;

#[derive(Default)]
pub struct Sample {
    latencies: Vec<Duration>,
    elapsed: Duration,
}

#[derive(Serialize)]
pub struct Measure {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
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

pub struct Load {
    pub workload: Workload,
    pub shards: usize,
    pub books: Books,
}

impl Load {
    pub async fn take_turn(&mut self, tellers: &mut Tellers, sample: &mut Sample) -> anyhow::Result<()> {
        let (workload, shards, start) = (self.workload, self.shards as i64, Instant::now());
        let work = |(client, mut teller): (i64, Box<dyn Teller>)| {
            tokio::spawn(async move {
                let mut done = Vec::new();
                while start.elapsed() < TURN {
                    let (transfer, began) = (workload.draw(client, shards), Instant::now());
                    let is_made = teller.transfer(transfer).await?;
                    anyhow::ensure!(
                        is_made == (transfer.amount == 1),
                        "a transfer of {} had the wrong outcome",
                        transfer.amount
                    );
                    done.push((is_made.then_some(transfer), began.elapsed()));
                }
                anyhow::Ok((teller, done))
            })
        };
        let tasks = (0..).zip(std::mem::take(tellers)).map(work);
        let ended = futures_util::future::try_join_all(tasks).await?;
        sample.elapsed += start.elapsed();
        for ended in ended {
            let (teller, done) = ended?;
            tellers.push(teller);
            sample.latencies.extend(done.iter().map(|(_, latency)| latency));
            for Transfer { from, to, amount } in done.into_iter().filter_map(|(made, _)| made) {
                *self.books.entry(from).or_default() -= amount;
                *self.books.entry(to).or_default() += amount;
            }
        }
        Ok(())
    }
}

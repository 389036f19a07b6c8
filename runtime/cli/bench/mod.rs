//! `bench`: transfers through the running server, in turns with a baseline.

mod bank;
mod baseline;
mod caller;
mod work;

use super::Options;
use super::client::Client;
use super::output::{self, say};
use crate::config::Config;
use anyhow::{Context, ensure};
use bank::Bank;
use caller::Server;
use serde::Serialize;
use serde_json::json;
use work::{Books, Load, Measure, Sample, Tellers, Workload};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("other side").args(["baseline", "reads", "versus", "peer"]))]
pub struct Arguments {
    #[command(flatten)]
    workload: Workload,
    /// The length of each round
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// In each round, also run hand-written two-phase commit on the same shards
    #[arg(long)]
    baseline: bool,
    /// Also read all balances this often each second. The baseline is then the same transfers without the reads
    #[arg(long, value_name = "N", conflicts_with = "saga", value_parser = clap::value_parser!(u32).range(1..=1000))]
    reads: Option<u32>,
    /// The baseline is the same work through the server of this config, which has the same shards
    #[arg(long, value_name = "FILE")]
    versus: Option<std::path::PathBuf>,
    /// The baseline is another program on the same shards, which takes `from`, `to` and `amount` at POST /transfer
    #[arg(long, value_name = "ADDRESS")]
    peer: Option<std::net::SocketAddr>,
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

async fn other_side(bank: &Bank, arguments: &Arguments, options: &Options) -> anyhow::Result<Option<Tellers>> {
    let workload = arguments.workload;
    let tellers = match arguments {
        Arguments { baseline: true, .. } => {
            baseline::connect(&Config::load(&options.config)?, &bank.shards, workload).await
        }
        Arguments { reads: Some(_), .. } => caller::connect(Server::Shardwright(bank), workload).await,
        Arguments { peer: Some(address), .. } => caller::connect(Server::Peer(*address), workload).await,
        Arguments { versus: Some(config), .. } => {
            caller::connect(Server::Shardwright(&Bank::find(Client::new(config)?).await?), workload).await
        }
        _ => return Ok(None),
    };
    tellers.map(Some).context("cannot reach the baseline")
}

async fn rounds(bank: &Bank, mut theirs: Option<Tellers>, arguments: &Arguments) -> anyhow::Result<Vec<Round>> {
    let (workload, shards) = (arguments.workload, bank.shards.len());
    let mut ours = caller::connect(Server::Shardwright(bank), workload).await?;
    let (mut rounds, mut load) = (Vec::new(), Load { workload, shards, books: Books::new() });
    // The first round is a warm-up.
    for turns in std::iter::once(1).chain((0..arguments.rounds).map(|_| arguments.seconds)) {
        let (mut shardwright, mut baseline) = (Sample::default(), Sample::default());
        for _ in 0..turns {
            let reading = bank.read_balances(arguments.reads.unwrap_or(0), workload.accounts(shards));
            tokio::try_join!(load.take_turn(&mut ours, &mut shardwright), reading)?;
            if let Some(tellers) = &mut theirs {
                load.take_turn(tellers, &mut baseline).await?;
            }
        }
        rounds.push(Round { shardwright: shardwright.into(), baseline: theirs.is_some().then(|| baseline.into()) });
    }
    bank.audit(workload.accounts(shards), &load.books).await?;
    Ok(rounds.split_off(1))
}

pub async fn run(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    let (bank, clients) = (Bank::find(Client::new(&options.config)?).await?, arguments.workload.clients);
    ensure!(
        bank.routed || arguments.reads.is_none(),
        "--reads needs `bench_accounts` in the config, as modulo of `id`"
    );
    let theirs = other_side(&bank, arguments, options).await?;
    bank.open(arguments.workload.accounts(bank.shards.len())).await?;
    let rounds = rounds(&bank, theirs, arguments).await.context("the table `bench_accounts` is left for inspection")?;
    bank.close().await?;

    let mut ratios: Vec<_> = rounds.iter().filter_map(Round::ratio).collect();
    ratios.sort_by(f64::total_cmp);
    let median = ratios.get(ratios.len().saturating_sub(1) / 2);
    if options.json {
        say!("{}", json!({"clients": clients, "routed": bank.routed, "rounds": rounds, "median_ratio": median}));
        return Ok(());
    }
    let routing =
        if bank.routed { "routed by `modulo`" } else { "with named shards, as the config has no `bench_accounts`" };
    say!("{clients} clients, transfers on {}, {routing}\n", bank.shards.join(", "));
    let header = ["transfers/s", "p50 ms", "p99 ms", "baseline/s", "p50 ms", "p99 ms", "ratio"];
    output::table(&header[..if median.is_some() { 7 } else { 3 }], rounds.iter().map(Round::cells));
    say!("\nEach account's balance matches its transfers.");
    median.inspect(|median| say!("Median ratio: {median:.2}"));
    Ok(())
}

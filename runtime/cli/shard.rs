//! `shard`: health, drains, recovery, lost commits, prepared branches and orphans.

use super::Options;
use super::client::{Client, escaped};
use super::operating::{Paging, Reason, show};
use super::output::{self, cells, items, say, span, text};
use crate::ids::ShardId;
use crate::log::Forced;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each shard's health, latency, connections and unfinished work
    List,
    /// Keep new work off a shard, and wait for the work that it has. It moves no rows
    Drain {
        id: ShardId,
        /// Give up waiting after this long. The drain stays
        #[arg(long, value_parser = humantime::parse_duration, default_value = "2m")]
        wait: Duration,
        #[command(flatten)]
        reason: Reason,
    },
    /// End a shard's drain
    Resume {
        id: ShardId,
        #[command(flatten)]
        reason: Reason,
    },
    /// Check that a shard holds no rows and no unfinished work, and drain it, so that it can leave the config
    Retire {
        id: ShardId,
        #[command(flatten)]
        reason: Reason,
    },
    /// List the commits that a shard's database has lost
    Loss { id: ShardId },
    /// Serve a shard again without the commits that it has lost
    AcceptLoss {
        id: ShardId,
        #[arg(long)]
        reason: String,
    },
    /// Run recovery now, on one shard or on all
    Recover {
        id: Option<ShardId>,
        #[command(flatten)]
        reason: Reason,
    },
    /// List the branches that the databases hold prepared, oldest first
    Branches {
        id: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// List the prepared transactions that no recovery here will finish
    Orphans(Paging),
    /// Force an orphan's outcome on every shard
    Resolve {
        orphan: String,
        outcome: Forced,
        #[arg(long)]
        reason: String,
    },
}

fn print(shards: &[Value]) {
    let row = |shard: &Value| {
        let pool = |pool: &Value| format!("{}/{}", pool["in_use"], pool["size"]);
        let for_users = |pool: &&Value| pool["name"] == "transactions" || pool["name"] == "writer";
        let pools = Vec::from_iter(items(shard, "pools").iter().filter(for_users).map(pool)).join(" + ");
        let counts =
            cells(shard, &["/waiting", "/pending_transactions", "/prepared_branches", "/orphans", "/error/message"]);
        [cells(shard, &["/id", "/engine", "/state"]), vec![span(&shard["latency_ms"]), pools], counts].concat()
    };
    let header =
        ["shard", "engine", "state", "latency", "connections", "waiting", "pending", "prepared", "orphans", "problem"];
    output::table(&header, shards.iter().map(row));
}

fn print_one(shard: &Value) {
    print(std::slice::from_ref(shard));
}

fn print_loss(loss: &Value) {
    let transactions = items(loss, "transactions");
    output::table(
        &["lost transaction", "still applied on"],
        transactions.iter().map(|one| cells(one, &["/id", "/other_shards"])),
    );
    say!(
        "Known to be lost: {}. Half applied: {}. Listed: {}.",
        loss["count"],
        loss["half_applied"],
        transactions.len()
    );
    if let Some(since) = loss["since"].as_str() {
        say!("The database has gone back to {since}. Transactions whose records have expired since are not counted.");
    }
}

/// The first column is each item's age.
fn print_prepared(page: &Value, name: &str, header: &[&str], fields: &[&str]) {
    output::table(
        header,
        items(page, name).iter().map(|item| [vec![span(&item["age_ms"])], cells(item, fields)].concat()),
    );
    output::say_if_more(page);
    if !items(page, "unreachable").is_empty() {
        say!("These shards did not answer, and may hold more: {}", text(&page["unreachable"]));
    }
}

async fn drain(
    client: &Client,
    id: &ShardId,
    wait: Duration,
    reason: &Reason,
    options: &Options,
) -> anyhow::Result<()> {
    let (route, start) = (format!("/admin/shards/{}", escaped(id.as_ref())), Instant::now());
    let mut answer = client.post(&format!("{route}/drain"), reason).await?;
    loop {
        let is_draining = answer.parse::<Value>()?["state"] == "draining";
        if !is_draining || start.elapsed() >= wait {
            show(answer, options, print_one)?;
            anyhow::ensure!(
                !is_draining,
                "the shard still has work; see `shardwright tx list --state active --shard {id}`"
            );
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        answer = client.get(&route).await?;
    }
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    let client = Client::new(&options.config)?;
    match command {
        Command::List => {
            let shards = client.list("shards").await?;
            if options.json {
                say!("{}", json!({ "shards": shards }))
            } else {
                print(&shards)
            }
            Ok(())
        }
        Command::Drain { id, wait, reason } => drain(&client, &id, wait, &reason, options).await,
        Command::Resume { id, reason } => show(
            client.post(&format!("/admin/shards/{}/resume", escaped(id.as_ref())), &reason).await?,
            options,
            print_one,
        ),
        Command::Retire { id, reason } => {
            let answer = client.post(&format!("/admin/shards/{}/retire", escaped(id.as_ref())), &reason).await?;
            show(answer, options, |_| {
                say!("Shard {id} holds nothing, and is drained. Take it out of the config, and restart.")
            })
        }
        Command::Loss { id } => {
            show(client.get(&format!("/admin/shards/{}", escaped(id.as_ref()))).await?, options, |shard| {
                if shard["loss"].is_null() {
                    say!("Shard {id} is not known to have lost anything.")
                } else {
                    print_loss(&shard["loss"])
                }
            })
        }
        Command::AcceptLoss { id, reason } => {
            let route = format!("/admin/shards/{}/accept-loss", escaped(id.as_ref()));
            show(client.post(&route, &json!({ "reason": reason })).await?, options, |reply| {
                print_loss(&reply["loss"]);
                print_one(&reply["shard"]);
            })
        }
        Command::Recover { id, reason } => {
            let answer = client.post("/admin/recover", &json!({"shard": id, "reason": reason.reason})).await?;
            let reply: Value = answer.parse()?;
            show(answer, options, |reply| print(items(reply, "shards")))?;
            let is_done = |shard: &Value| shard["error"].is_null() && shard["pending_transactions"] == 0;
            anyhow::ensure!(items(&reply, "shards").iter().all(is_done), "recovery could not finish on every shard");
            Ok(())
        }
        Command::Branches { id, paging } => {
            show(client.get(&paging.route("/admin/branches", &[("shard", id.as_ref())])).await?, options, |page| {
                print_prepared(page, "branches", &["age", "shard", "owner", "name"], &["/shard", "/owner", "/name"]);
            })
        }
        Command::Orphans(paging) => show(client.get(&paging.route("/admin/orphans", &[])).await?, options, |page| {
            let header = ["age", "prepared on", "committed on", "must", "orphan"];
            print_prepared(page, "orphans", &header, &["/shards", "/committed_on", "/outcome", "/id"]);
        }),
        Command::Resolve { orphan, outcome, reason } => {
            let (route, body) =
                (format!("/admin/orphans/{}/resolve", escaped(&orphan)), json!({"outcome": outcome, "reason": reason}));
            let verb = if outcome == Forced::Commit { "committed" } else { "rolled back" };
            show(client.post(&route, &body).await?, options, |reply| say!("{verb} on {}", text(&reply["shards"])))
        }
    }
}

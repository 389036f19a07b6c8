//! `table`: placements, the spread of rows, and the removal of containers.

use super::Options;
use super::client::{Client, escaped};
use super::operating::show;
use super::output::{self, cells, items, say, text};
use crate::error::{counted, printable};
use anyhow::Context;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each table's placement
    List,
    /// Count a table's rows on each shard
    Spread { table: String },
    /// Find rows that are on the wrong shard. It fails if there are any
    Check(super::rebalance::Check),
    /// Delete all of a container's documents, and drop its tables and placement
    RemoveContainer {
        #[arg(value_name = "DATABASE/CONTAINER")]
        name: String,
    },
}

fn print_spread(spread: &Value) {
    let total: u64 = items(spread, "shards").iter().filter_map(|shard| shard["rows"].as_u64()).sum();
    let row = |shard: &Value| {
        let share =
            shard["rows"].as_f64().filter(|_| total > 0).map(|rows| format!("{:.1}%", 100.0 * rows / total as f64));
        vec![text(&shard["shard"]), text(&shard["rows"]), share.unwrap_or_default(), text(&shard["error"]["message"])]
    };
    output::table(&["shard", "rows", "share", "problem"], items(spread, "shards").iter().map(row));
}

fn print_details(table: &Value) {
    let name = printable(&text(&table["name"]));
    for index in items(table, "unique") {
        let cause = index["error"]["message"].as_str().map(|cause| format!(": {cause}")).unwrap_or_default();
        let state = text(&index["state"]).replace('_', " ");
        say!("{name}: {}", printable(&format!("unique ({}) over all shards: {state}{cause}", text(&index["columns"]))));
    }
    if let Some(keys) = table["pins"]["keys"].as_object() {
        say!("{name}: {}", counted(keys.len(), "pinned key"));
    }
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    let client = Client::new(&options.config)?;
    match command {
        Command::List => {
            let tables = client.list("tables").await?;
            let fields = ["/name", "/kind", "/key", "/strategy", "/shards", "/state", "/error/message"];
            let header = ["table", "kind", "key", "strategy", "shards", "state", "problem"];
            if options.json {
                say!("{}", json!({ "tables": tables }))
            } else {
                output::table(&header, tables.iter().map(|table| cells(table, &fields)));
                tables.iter().for_each(print_details);
            }
            Ok(())
        }
        Command::Spread { table } => {
            let answer = client.get(&format!("/admin/tables/{}/spread", escaped(&table))).await?;
            let spread: Value = answer.parse()?;
            show(answer, options, print_spread)?;
            anyhow::ensure!(
                items(&spread, "shards").iter().all(|shard| shard["error"].is_null()),
                "not every shard has counted"
            );
            Ok(())
        }
        Command::Check(arguments) => super::rebalance::check(&arguments, options).await,
        Command::RemoveContainer { name } => {
            let (database, container) = name.split_once('/').context("a container's name is DATABASE/CONTAINER")?;
            let answer =
                client.delete(&format!("/admin/containers/{}/{}", escaped(database), escaped(container))).await?;
            show(answer, options, |reply| say!("removed from {}", text(&reply["shards"])))
        }
    }
}

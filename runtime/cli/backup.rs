//! `backup` and `restore-point`.

use super::Options;
use super::client::Client;
use super::operating::{Reason, show};
use super::output::{self, items, say, text};
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Arguments {
    /// The start of its name, to which the time is added
    name: Option<String>,
    #[command(flatten)]
    reason: Reason,
}

async fn post(route: &str, arguments: &Arguments, options: &Options, print: impl FnOnce(&Value)) -> anyhow::Result<()> {
    let body = json!({"name": arguments.name, "reason": arguments.reason.reason});
    show(Client::new(&options.config)?.post(route, &body).await?, options, print)
}

pub async fn back_up(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    post("/admin/backups", arguments, options, |backup| {
        say!("The data folder is copied to {}", text(&backup["folder"]))
    })
    .await
}

pub async fn restore_point(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    let print = |point: &Value| {
        say!("The restore point is {}", text(&point["name"]));
        let log = if point["folder"].is_null() { &point["log_lsn"] } else { &point["folder"] };
        let shard = |shard: &Value| {
            let place = shard["lsn"].as_str().unwrap_or("not covered: only PostgreSQL has restore points");
            vec![format!("shard {}", text(&shard["id"])), place.into()]
        };
        let rows = [vec!["log".into(), text(log)]].into_iter().chain(items(point, "shards").iter().map(shard));
        output::table(&["part", "at"], rows);
    };
    post("/admin/restore-points", arguments, options, print).await
}

//! `nodes` and `log`.

use super::Options;
use super::client::Client;
use super::operating::show;
use super::output::{self, cells, items, say};
use crate::config::Config;
use crate::ids::Digest;
use crate::log::{Batch, move_log};
use anyhow::Context;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum LogCommand {
    /// Copy the data folder's log into the PostgreSQL database of [log]. Stop the server first
    Move,
}

pub async fn list(options: &Options) -> anyhow::Result<()> {
    show(Client::new(&options.config)?.get("/admin/nodes").await?, options, |reply| {
        if items(reply, "nodes").is_empty() {
            return say!("This server is alone, with its log in its data folder.");
        }
        let row = |node: &Value| {
            let role = if node["is_leader"] == true { "leader" } else { "" };
            let more = ["/listen", "/version", "/active_transactions", "/unfinished_sagas", "/error/message"];
            [cells(node, &["/id", "/state"]), vec![role.into()], cells(node, &more)].concat()
        };
        let header = ["node", "state", "role", "listen", "version", "transactions", "sagas", "problem"];
        output::table(&header, items(reply, "nodes").iter().map(row));
    })
}

pub async fn run(LogCommand::Move: LogCommand, options: &Options) -> anyhow::Result<()> {
    let (config, mut components) = (Config::load(&options.config)?, Batch::default());
    let settings = config.log.as_ref().context("add `url` under [log] to the config, to say where the log goes")?;
    for bytes in
        crate::plugins::kept_files(&config.server.data_dir).context("cannot read the kept copies of plugins")?
    {
        components.component(&Digest::of(&bytes), Some(&bytes));
    }
    let (moved, place) = (move_log(&config.server.data_dir, settings, components).await?, settings.url.location());
    match moved {
        _ if options.json => say!("{}", json!({ "location": place, "records": moved })),
        Some(count) => say!("Moved {count} records to {place}. Start this node first, and then the others."),
        None => say!("The log is in {place} already."),
    }
    Ok(())
}

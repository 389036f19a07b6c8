//! `plugin list`, `upload` and `delete`: the running server's plugins.

use crate::cli::Options;
use crate::cli::client::{Client, escaped, with_query};
use crate::cli::operating::{Reason, show};
use crate::cli::output::{self, items, say, text};
use crate::error::printable;
use anyhow::Context;
use serde_json::{Value, json};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Change {
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    reason: Reason,
}

impl Change {
    fn route(&self, name: &str) -> String {
        let query = [("dry_run", Some(&self.dry_run.to_string())), ("reason", self.reason.reason.as_ref())];
        with_query(&format!("/admin/plugins/{}", escaped(name)), &query)
    }
}

#[derive(clap::Args)]
pub struct Upload {
    file: PathBuf,
    /// [default: the file's name without .wasm]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    change: Change,
}

fn table_use(table: &Value) -> String {
    match (text(&table["state"]).as_str(), table["error"].as_str()) {
        (_, Some(error)) => format!("{} (it would fail: {error})", text(&table["name"])),
        ("active", _) => text(&table["name"]),
        (state, _) => format!("{} ({state})", text(&table["name"])),
    }
}

pub async fn list(options: &Options) -> anyhow::Result<()> {
    let plugins = Client::new(&options.config)?.list("plugins").await?;
    if options.json {
        say!("{}", json!({ "plugins": plugins }));
        return Ok(());
    }
    let row = |plugin: &Value| {
        let version = match plugin["built_in"] == true {
            true => "built in".into(),
            false => text(&plugin["digest"]).chars().take(12).collect(),
        };
        let sagas = items(plugin, "sagas").iter().map(|held| format!("{} sagas", held["unfinished"]));
        let subscriptions = items(plugin, "subscriptions").iter().map(|name| format!("subscription {}", text(name)));
        let users =
            Vec::from_iter(items(plugin, "tables").iter().map(table_use).chain(sagas).chain(subscriptions)).join(", ");
        vec![
            text(&plugin["name"]),
            text(&plugin["kinds"]),
            text(&plugin["state"]),
            version,
            users,
            text(&plugin["error"]),
        ]
    };
    output::table(&["name", "kind", "state", "version", "used by", "problem"], plugins.iter().map(row));
    Ok(())
}

fn print_change(reply: &Value, outcome: &str) {
    say!("{} {outcome}", printable(&text(&reply["name"])));
    items(reply, "tables").iter().for_each(|table| say!("table {}", printable(&table_use(table))));
}

pub async fn upload(Upload { file, name, change }: Upload, options: &Options) -> anyhow::Result<()> {
    let code = crate::disk::read(&file, crate::plugins::MAX_FILE_BYTES)
        .with_context(|| format!("cannot read {}", file.display()))?;
    let name = name.unwrap_or_else(|| file.file_stem().unwrap_or_default().to_string_lossy().into_owned());
    let answer = Client::new(&options.config)?.put(&change.route(&name), code).await?;
    show(answer, options, |reply| {
        print_change(reply, &format!("is {}, as version {:.12}", text(&reply["state"]), text(&reply["digest"])))
    })
}

pub async fn delete(name: &str, change: &Change, options: &Options) -> anyhow::Result<()> {
    let answer = Client::new(&options.config)?.delete(&change.route(name)).await?;
    show(answer, options, |reply| print_change(reply, if change.dry_run { "can be deleted" } else { "is deleted" }))
}

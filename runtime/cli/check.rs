//! `check`: finds what would go wrong at start or on first use. It works with or without a running server.

use super::Options;
use super::client::Client;
use super::output::{self, say};
use crate::config::{Config, ShardUrl};
use crate::error::Result;
use crate::ids::{self, LogId, ShardId};
use crate::log::{Layout, Log};
use crate::plugins::Plugins;
use crate::routing::{Placed, agreed_key_types, key_types_in, record_name};
use crate::shards::{Shard, Shards};
use crate::sql::TableName;

use crate::value::KeyKind;
use futures_util::future::join_all;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Serialize)]
struct Finding {
    subject: String,
    ok: bool,
    detail: String,
}

fn finding(subject: String, result: Result<String, String>) -> Finding {
    Finding { subject, ok: result.is_ok(), detail: result.unwrap_or_else(|problem| problem) }
}

/// Also says whether the shard can be asked about tables.
async fn check_shard(shard: &Shard, url: &ShardUrl) -> (Finding, bool) {
    let subject = format!("shard {}", shard.id);
    let place = format!("{} at {}", shard.engine, shard.location);
    if matches!(url, ShardUrl::Sqlite(path) if !path.exists()) {
        return (finding(subject, Ok(format!("{place}, which `serve` will create"))), false);
    }
    match shard.warnings().await {
        Ok(warnings) if warnings.is_empty() => (finding(subject, Ok(place)), true),
        Ok(warnings) => (finding(subject, Err(warnings.join("; "))), true),
        Err(error) => (finding(subject, Err(format!("{place}: {error}"))), false),
    }
}

async fn check_shards(config: &Config) -> anyhow::Result<(Vec<Finding>, Vec<Arc<Shard>>)> {
    let all = Shards::new(&config.shards, &LogId::random())?;
    let shards = config.shards.iter().map(|shard| Ok((all.get(&shard.id)?, &shard.url))).collect::<Result<Vec<_>>>()?;
    let checked = join_all(shards.iter().map(|(shard, url)| check_shard(shard, url))).await;
    let reachable = shards
        .iter()
        .zip(&checked)
        .filter(|(_, (_, answers))| *answers)
        .map(|((shard, _), _)| (*shard).clone())
        .collect();
    Ok((checked.into_iter().map(|(found, _)| found).collect(), reachable))
}

/// The kinds of a table's key, if one of its `shards` can be reached and has the table.
pub async fn key_kinds(
    config: &Config,
    name: &str,
    key: &[String],
    shards: &[ShardId],
) -> anyhow::Result<Option<Vec<KeyKind>>> {
    let mut seen = Vec::new();
    for shard in check_shards(config).await?.1.iter().filter(|shard| shards.contains(&shard.id)) {
        seen.extend(shard.table(&TableName::unquoted(name)).await?.map(|table| key_types_in(&table, key)).transpose()?);
    }
    Ok(agreed_key_types(name, &seen)?.map(|types| types.iter().map(|one| one.kind).collect()))
}

async fn check_table(placed: &Placed, reachable: &[Arc<Shard>]) -> Result<String> {
    let (name, layout, key) = (&placed.name, &placed.layout, placed.key());
    if let Some(cause) = &placed.waiting {
        return Err(cause.clone());
    }
    let (mut missing, mut seen, mut local_unique) = (Vec::new(), Vec::new(), BTreeSet::new());
    for shard in reachable.iter().filter(|shard| layout.shards().contains(&shard.id)) {
        let Some(table) = shard.table(&TableName::unquoted(name)).await? else {
            missing.push(&shard.id);
            continue;
        };
        seen.push(key_types_in(&table, key).map_err(|error| error.context(format!("on `{}`", shard.id)))?);
        let lacks_key = |columns: &&Vec<String>| key.iter().any(|column| !columns.contains(column));
        local_unique.extend(table.unique.iter().filter(lacks_key).map(|columns| columns.join(", ")));
    }
    let mut detail = format!("replicated on {}", ids::list(layout.shards()));
    if let (Layout::Sharded { strategy: plugin, digest, shards, .. }, Some(strategy)) = (layout, placed.strategy()) {
        detail = format!("{plugin} of `{}` over {}", key.join("`, `"), ids::list(shards));
        // A built-in strategy refuses all keys of a type or none.
        if let Some(types) = agreed_key_types(name, &seen)?.filter(|_| digest.is_none()) {
            strategy.route(vec![types.iter().map(|one| one.kind.example()).collect()]).await?;
        }
    }
    detail.extend(local_unique.iter().map(|columns| format!("; ({columns}) is unique within each shard only")));
    Ok(if missing.is_empty() { detail } else { format!("{detail}; not created yet on {}", ids::list(missing)) })
}

/// From the running server, which holds the log's lock, or else from the log.
async fn recorded_layouts(config: &Config, options: &Options) -> anyhow::Result<BTreeMap<String, Layout>> {
    if !Log::exists(&config.server.data_dir) {
        return Ok(BTreeMap::new());
    }
    let from_server = async {
        let mut layouts = BTreeMap::new();
        for table in Client::new(&options.config)?.list("tables").await? {
            if table["state"] != "waiting" {
                layouts.insert(table["name"].as_str().unwrap_or_default().to_owned(), serde_json::from_value(table)?);
            }
        }
        anyhow::Ok(layouts)
    };
    if let Ok(layouts) = from_server.await {
        return Ok(layouts);
    }
    let placements = Log::open(&config.server.data_dir).await?.placements().await?;
    Ok(placements.into_iter().map(|(name, placement)| (name, placement.layout)).collect())
}

pub async fn run(options: &Options) -> anyhow::Result<()> {
    let config = Config::load(&options.config)?;
    let mut findings = vec![finding("config".into(), Ok(options.config.display().to_string()))];

    let (found, reachable) = check_shards(&config).await?;
    findings.extend(found);

    let plugins = Plugins::inspect(&config).await?;
    for name in config.plugins.named.keys().filter(|name| !plugins.exists(name)) {
        findings.push(finding(format!("plugin {name}"), Err("it has a section in the config, but no file".into())));
    }
    for plugin in plugins.list().into_iter().filter(|plugin| !plugin.built_in) {
        findings
            .push(finding(format!("plugin {}", plugin.name), plugin.error.map_or(Ok(plugin.kinds.join(", ")), Err)));
    }

    if !config.sagas.types.is_empty() {
        let checked = crate::sagas::check_types(&config.sagas, &plugins).await;
        findings.push(finding("saga types".into(), checked.map_err(|error| format!("{error:#}"))));
    }

    let recorded = recorded_layouts(&config, options).await.unwrap_or_else(|error| {
        findings.push(finding("log".into(), Err(format!("{error:#}"))));
        BTreeMap::new()
    });
    for (name, layout) in &recorded {
        if let Some(gone) = layout.shards().iter().find(|id| config.shards.iter().all(|shard| shard.id != **id)) {
            findings.push(finding(
                format!("table {name}"),
                Err(format!("it has rows on `{gone}`, which is not in the config")),
            ));
        }
    }
    for (name, table) in &config.tables {
        let container = config.containers.iter().find(|(_, table)| *table == name);
        let subject = container.map_or_else(|| format!("table {name}"), |(name, _)| format!("container {name}"));
        let checked = async {
            let placed = Placed::fresh(name, table, &plugins).await?;
            // The server makes a container's table, and its keys have no one type.
            let detail = check_table(&placed, if container.is_some() { &[] } else { &reachable }).await?;
            let differs = recorded
                .get(&record_name(&TableName::unquoted(name)))
                .is_some_and(|recorded| *recorded != placed.layout);
            Result::<_>::Ok(if differs {
                format!("pending, so the recorded placement stays in force; the config asks for: {detail}")
            } else {
                detail
            })
        };
        findings.push(finding(subject, checked.await.map_err(|error| error.message)));
    }

    let problems = findings.iter().filter(|finding| !finding.ok).count();
    if options.json {
        say!("{}", serde_json::json!({ "ok": problems == 0, "findings": findings }));
    } else {
        let row = |Finding { subject, ok, detail }| vec![subject, if ok { "ok" } else { "PROBLEM" }.into(), detail];
        output::table(&["checked", "result", "detail"], findings.into_iter().map(row));
    }
    anyhow::ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
    Ok(())
}

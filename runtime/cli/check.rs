//! `check`: finds what would go wrong at start or on first use. It works with or without a running server.

use super::Options;
use super::client::Client;
use super::output::{self, say};
use crate::config::{Config, ShardUrl};
use crate::error::Result;
use crate::ids::{self, LogId};
use crate::log::{Layout, Log};
use crate::plugins::Plugins;
use crate::routing::{key_type_in, record_name, wanted_layout};
use crate::shards::{Shard, Shards};
use crate::sql::TableName;
use crate::value::KeyKind;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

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

async fn check_table(name: &str, layout: &Layout, plugins: &Plugins, reachable: &[&Shard]) -> Result<String> {
    let mut detail = format!("replicated on {}", ids::list(layout.shards()));
    let mut built_in = None;
    if let Layout::Sharded { key, strategy, digest, params, shards } = layout {
        built_in =
            Some(plugins.strategy(strategy, digest.as_ref(), shards, params).await?).filter(|_| digest.is_none());
        detail = format!("{strategy} of `{key}` over {}", ids::list(shards));
    }
    let (mut missing, mut kinds, mut local_unique) = (Vec::new(), Vec::new(), BTreeSet::new());
    for shard in reachable.iter().filter(|shard| layout.shards().contains(&shard.id)) {
        match (shard.table(&TableName::unquoted(name)).await?, layout) {
            (Some(table), Layout::Sharded { key, .. }) => {
                let kind = key_type_in(&table, key).map_err(|error| error.context(format!("on `{}`", shard.id)))?.kind;
                kinds.push(kind);
                local_unique.extend(
                    table.unique.iter().filter(|columns| !columns.contains(key)).map(|columns| columns.join(", ")),
                );
            }
            (Some(_), _) => {}
            (None, _) => missing.push(&shard.id),
        }
    }
    // A built-in strategy refuses all keys of a type or none. A text column may stand in for another shard's type.
    if let (Some(strategy), Some(kind)) = (built_in, kinds.into_iter().min_by_key(|kind| *kind == KeyKind::Text)) {
        strategy.route(&[kind.example()]).await?;
    }
    detail.extend(local_unique.iter().map(|columns| format!("; ({columns}) is unique within each shard only")));
    Ok(if missing.is_empty() { detail } else { format!("{detail}; not created yet on {}", ids::list(missing)) })
}

/// From the running server, which holds the log's lock, or else from the log.
async fn recorded_layouts(config: &Config, options: &Options) -> anyhow::Result<BTreeMap<String, Layout>> {
    #[derive(Deserialize)]
    struct Page {
        tables: Vec<serde_json::Value>,
        next: Option<String>,
    }
    if !Log::exists(&config.server.data_dir) {
        return Ok(BTreeMap::new());
    }
    let from_server = async {
        let (client, mut layouts, mut after) = (Client::new(&options.config)?, BTreeMap::new(), Some(String::new()));
        while let Some(name) = after {
            let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
            let page: Page = client.get(&format!("/admin/tables?after={name}")).await?.succeeded()?.parse()?;
            for table in page.tables {
                layouts.insert(table["name"].as_str().unwrap_or_default().to_owned(), serde_json::from_value(table)?);
            }
            after = page.next;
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

    let shards = Shards::new(&config.shards, &LogId::random())?;
    let shards =
        config.shards.iter().map(|shard| Ok((&**shards.get(&shard.id)?, &shard.url))).collect::<Result<Vec<_>>>()?;
    let mut reachable = Vec::new();
    for ((shard, _), (found, answers)) in
        shards.iter().zip(join_all(shards.iter().map(|(shard, url)| check_shard(shard, url))).await)
    {
        findings.push(found);
        reachable.extend(answers.then_some(*shard));
    }

    let plugins = Plugins::load(&config)?;
    for plugin in plugins.list().into_iter().filter(|plugin| !plugin.built_in) {
        findings
            .push(finding(format!("plugin {}", plugin.name), plugin.error.map_or(Ok(plugin.kinds.join(", ")), Err)));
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
        let checked = async {
            let layout = wanted_layout(table, &plugins)?;
            let detail = check_table(name, &layout, &plugins, &reachable).await?;
            let differs =
                recorded.get(&record_name(&TableName::unquoted(name))).is_some_and(|recorded| *recorded != layout);
            Result::<_>::Ok(if differs {
                format!("pending, so the recorded placement stays in force: {detail}")
            } else {
                detail
            })
        };
        findings.push(finding(format!("table {name}"), checked.await.map_err(|error| error.message)));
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

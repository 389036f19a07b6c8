//! `check`: finds what would go wrong at start or on first use. It works with or without a running server.

use super::Options;
use super::check_schemas::{Uniqueness, differences};
use super::client::Client;
use super::output::{self, say};
use crate::config::{Config, ShardUrl, Temporal};
use crate::error::{Code, Result, counted};
use crate::ids::{self, LogId, ShardId};
use crate::log::{Layout, Log, Placement};
use crate::plugins::Plugins;
use crate::routing::{Placed, agreed_key_types, check_transactional, key_types_in, record_name, validity_column};
use crate::shards::{Shard, Shards};
use crate::sql::TableName;
use crate::value::KeyKind;
use futures_util::future::join_all;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Serialize)]
struct Finding {
    subject: String,
    ok: bool,
    detail: String,
    /// What works, but perhaps not as its author thinks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn finding(subject: String, result: Result<String, String>) -> Finding {
    Finding { subject, ok: result.is_ok(), detail: result.unwrap_or_else(|problem| problem), warnings: Vec::new() }
}

/// Checks a shard, and says whether it can be asked about tables.
async fn check_shard(shard: &Shard, url: &ShardUrl) -> (Finding, bool) {
    let subject = format!("shard {}", shard.id);
    let place = format!("{} at {}", shard.engine, shard.connections.location);
    if matches!(url, ShardUrl::Sqlite(path) if !path.exists()) {
        return (finding(subject, Ok(format!("{place}, which `serve` will create"))), false);
    }
    let problems =
        async { Result::<_>::Ok([shard.connections.warnings().await?, shard.catalog.unwritable().await?].concat()) };
    let problems = problems.await;
    let place =
        shard.connections.primary().host().map_or(place.clone(), |host| format!("{place}, whose primary is {host}"));
    match problems {
        Ok(warnings) if warnings.is_empty() => (finding(subject, Ok(place)), true),
        Ok(warnings) => (finding(subject, Err(warnings.join("; "))), true),
        Err(error) => (finding(subject, Err(format!("{place}: {error}"))), false),
    }
}

async fn check_shards(config: &Config) -> anyhow::Result<(Vec<Finding>, Vec<Arc<Shard>>)> {
    let all = Shards::new(config, &LogId::random(), None)?;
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
    let reachable = check_shards(config).await?.1;
    for profile in config.profiles.iter().filter(|profile| shards.contains(&profile.id)) {
        let Some(shard) = reachable.iter().find(|shard| shard.id == profile.database) else { continue };
        let whole = TableName::unquoted(name);
        let name = profile.site().map(|site| whole.renamed(|name| site.name_of(name))).unwrap_or(whole);
        seen.extend(shard.catalog.table(&name).await?.map(|table| key_types_in(&table, key)).transpose()?);
    }
    Ok(agreed_key_types(name, &seen)?.map(|types| types.iter().map(|one| one.kind).collect()))
}

async fn check_table(
    placed: &Placed,
    (temporal, unique): (Option<&Temporal>, &[Vec<String>]),
    reachable: &[Arc<Shard>],
    warnings: &mut Vec<String>,
) -> Result<String> {
    let (name, layout, key) = (&placed.name, &placed.layout, placed.key());
    if let Some(cause) = &placed.waiting {
        return Err(cause.clone());
    }
    let (mut missing, mut seen, mut uniqueness) = (Vec::new(), Vec::new(), Uniqueness::new(key, unique));
    let whole = TableName::unquoted(name);
    for id in layout.shards() {
        let Some(shard) = reachable.iter().find(|shard| shard.id == *layout.database(id)) else { continue };
        let Some(table) = shard.catalog.table(&placed.name_on(id, &whole)).await? else {
            missing.push(id);
            continue;
        };
        check_transactional(&table, &[]).map_err(|error| error.context(format!("on `{id}`")))?;
        seen.push(key_types_in(&table, key).map_err(|error| error.context(format!("on `{id}`")))?);
        if let Some(Temporal { from, to, entity }) = temporal {
            [from, to].into_iter().try_for_each(|column| validity_column(&table, column).map(drop))?;
            if let Some(column) = entity.iter().flat_map(|all| all.iter()).find(|column| table.column(column).is_none())
            {
                return Err(
                    Code::PlacementConflict.error(format!("it has no column `{column}`, which is in its `entity`"))
                );
            }
        }
        let spelling = placed.name_on(id, &whole);
        uniqueness.look_at(shard, &spelling, &table).await?;
    }
    let mut detail =
        format!("{} on {}", if placed.is_distributed() { "replicated" } else { "whole" }, ids::list(layout.shards()));
    if let (Layout::Sharded { strategy: plugin, digest, shards, .. }, Some(strategy)) = (layout, placed.rule()) {
        detail = format!("{plugin} of `{}` over {}", key.join("`, `"), ids::list(shards));
        // A built-in strategy refuses all keys of a type or none.
        if let Some(types) = agreed_key_types(name, &seen)?.filter(|_| digest.is_none()) {
            strategy.route(vec![types.iter().map(|one| one.kind.example()).collect()]).await?;
        }
    }
    for (short, warning) in uniqueness.findings(name, layout.shards().len() > 1) {
        detail.push_str(&format!("; {short}"));
        warnings.push(warning);
    }
    Ok(if missing.is_empty() { detail } else { format!("{detail}; not created yet on {}", ids::list(missing)) })
}

/// Gets the recorded layouts from the running server, which holds the log's lock, or else from the log.
async fn recorded_layouts(
    config: &Config,
    options: &Options,
    findings: &mut Vec<Finding>,
) -> anyhow::Result<BTreeMap<String, Layout>> {
    let layouts = |placements: BTreeMap<_, Placement>| {
        placements.into_iter().map(|(name, placement)| (name, placement.layout)).collect()
    };
    if let Some(settings) = &config.log {
        let (placements, warnings) = Log::inspect(settings).await?;
        let place = format!("PostgreSQL at {}", settings.url.location());
        findings.push(finding("log".into(), if warnings.is_empty() { Ok(place) } else { Err(warnings.join("; ")) }));
        return Ok(layouts(placements));
    }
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
    Ok(layouts(Log::open_own(&config.server.data_dir).await?.placements().await?))
}

pub async fn run(options: &Options) -> anyhow::Result<()> {
    let config = Config::load(&options.config)?;
    let checked = crate::admin::check(&config).map_err(|error| format!("{error:#}"));
    let warnings = Vec::from_iter(checked.iter().flatten().cloned());
    let detail = checked.map(|warning| {
        [options.config.display().to_string()].into_iter().chain(warning).collect::<Vec<_>>().join("; ")
    });
    let mut findings = vec![Finding { warnings, ..finding("config".into(), detail) }];

    let (found, reachable) = check_shards(&config).await?;
    findings.extend(found);

    let view = config.log.is_some().then(tempfile::tempdir).transpose()?;
    let folder = match config.log.as_ref().zip(view.as_ref()) {
        // A log that cannot be read has its own finding.
        Some((log, view)) if crate::nodes::preview_plugins(&config, log, view.path()).await.is_ok() => view.path(),
        _ => &config.server.plugin_dir,
    };
    let plugins = Plugins::inspect(&config, folder).await?;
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

    for subscription in &config.subscriptions {
        let checked = crate::events::check(subscription, &plugins).map(|()| subscription.topics.0.join(", "));
        findings.push(finding(
            format!("subscription {}", subscription.name),
            checked.map_err(|error| format!("{error:#}")),
        ));
    }

    let recorded = recorded_layouts(&config, options, &mut findings).await.unwrap_or_else(|error| {
        findings.push(finding("log".into(), Err(format!("{error:#}"))));
        BTreeMap::new()
    });
    for (name, layout) in &recorded {
        if let Some(gone) = layout.databases().find(|id| config.shards.iter().all(|shard| shard.id != **id)) {
            findings.push(finding(
                format!("table {name}"),
                Err(format!(
                    "it has rows on `{gone}`, which is not in the config: {}",
                    crate::routing::shard_is_needed(gone, name)
                )),
            ));
        }
    }
    for (name, table) in &config.tables {
        let container = config.containers.iter().find(|(_, table)| *table == name);
        let subject = container.map_or_else(|| format!("table {name}"), |(name, _)| format!("container {name}"));
        let mut warnings = Vec::new();
        let checked = async {
            let placed = Placed::fresh(name, table, &plugins, &BTreeMap::new()).await?;
            // The server makes a container's table, and its keys have no one type.
            let reachable = if container.is_some() { &[] } else { reachable.as_slice() };
            let detail = check_table(
                &placed,
                (config.temporal.get(name), config.unique.get(name).map_or(&[], Vec::as_slice)),
                reachable,
                &mut warnings,
            )
            .await?;
            let differs = recorded
                .get(&record_name(&TableName::unquoted(name)))
                .is_some_and(|recorded| recorded.unpinned() != placed.layout);
            Result::<_>::Ok(if differs {
                format!("pending, so the recorded placement stays in force; the config asks for: {detail}")
            } else {
                detail
            })
        };
        let found = finding(subject, checked.await.map_err(|error| error.message));
        findings.push(Finding { warnings, ..found });
    }

    for (subject, found) in differences(&config, &reachable).await {
        let text = Vec::from_iter(found.iter().map(|one| one.text.clone()));
        let is_serious = found.iter().any(|one| one.is_serious);
        let (detail, warnings) = (text.join("; "), if is_serious { Vec::new() } else { text });
        findings.push(Finding { subject, ok: !is_serious, detail, warnings });
    }
    let problems = findings.iter().filter(|finding| !finding.ok).count();
    if options.json {
        say!("{}", serde_json::json!({ "ok": problems == 0, "findings": findings }));
    } else {
        let row = |Finding { subject, ok, detail, warnings }| {
            let result = if !ok {
                "PROBLEM"
            } else if warnings.is_empty() {
                "ok"
            } else {
                "warning"
            };
            vec![subject, result.into(), detail]
        };
        output::table(&["checked", "result", "detail"], findings.into_iter().map(row));
    }
    anyhow::ensure!(problems == 0, "found {}", counted(problems, "problem"));
    Ok(())
}

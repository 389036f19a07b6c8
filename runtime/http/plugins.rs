//! The routes that list, upload and delete plugins.

use super::App;
use super::admin::{Listing, Page, page_of};
use super::body;
use crate::error::{Code, Result, shorten};
use crate::ids::VersionId;
use crate::log::Layout;
use crate::plugins::{self, PluginState};
use crate::routing::Placements;
use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request};
use serde::Deserialize;
use serde_json::{Value, json};

/// Each is held in memory until it has compiled.
pub const MAX_UPLOADS: usize = 4;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    #[serde(default)]
    dry_run: bool,
}

type Name = Result<Path<String>, PathRejection>;
type Options = Result<Query<Change>, QueryRejection>;

fn read(name: Name, options: Options) -> Result<(String, bool)> {
    let invalid = |problem: String| Code::InvalidRequest.error(shorten(&problem, 400));
    let Path(name) = name.map_err(|rejection| invalid(rejection.body_text()))?;
    Ok((name, options.map_err(|rejection| invalid(rejection.body_text()))?.dry_run))
}

/// The tables that name a plugin, each with how it stands if `current` is that plugin's version.
fn tables(placements: &Placements, name: &str, current: Option<&VersionId>) -> Vec<Value> {
    let mut tables = Vec::new();
    for table in placements.list() {
        if let Layout::Sharded { strategy, digest, grants, .. } = &table.layout
            && strategy == name
        {
            let is_current = current.is_some_and(|id| Some(&id.digest) == digest.as_ref() && id.grants == *grants);
            let state = match digest {
                _ if table.waiting.is_some() => "waiting",
                Some(_) if !is_current => "pending",
                _ => "active",
            };
            tables.push(json!({ "name": table.name, "digest": digest, "state": state }));
        }
    }
    tables
}

pub async fn list(api: App, listing: Listing<String>) -> Page {
    let (plugins, placements) = (&api.coordinator.plugins, &api.coordinator.router.placements);
    let mut listed = plugins.list();
    // A plugin is not shown as active before the tables that waited for it can be used.
    placements.caught_up(None).await;
    for table in placements.list() {
        if let Some(name) = table.plugin().filter(|name| listed.iter().all(|plugin| plugin.name != *name)) {
            let version = table.strategy().map(plugins::Strategy::version);
            let state = if version.is_some() { PluginState::Retained } else { PluginState::Missing };
            listed.push(plugins::Listing::new(name, state, version));
        }
    }
    let held = api.sagas.versions_in_use();
    for (version, _) in &held {
        if listed.iter().all(|plugin| plugin.name != version.name()) {
            listed.push(plugins::Listing::new(version.name(), PluginState::Retained, Some(version)));
        }
    }
    let with_tables = |plugin: &plugins::Listing| {
        let mut item = json!(plugin);
        let current = plugins.active(&plugin.name).ok();
        item["tables"] = tables(placements, &plugin.name, current.as_ref().map(|version| &version.id)).into();
        let its_own = held.iter().filter(|(version, _)| version.name() == plugin.name);
        item["sagas"] =
            its_own.map(|(version, count)| json!({ "digest": version.id.digest, "unfinished": count })).collect();
        item
    };
    let states = ["active", "loading", "failed", "retained", "missing"];
    page_of("plugins", "name", listed.iter().map(with_tables).collect(), &states, listing)
}

pub async fn put(api: App, name: Name, options: Options, request: Request) -> Page {
    let admit = || {
        let (name, dry_run) = read(name, options)?;
        plugins::check_name(&name)?;
        let busy = |_| Code::Overloaded.error(format!("{MAX_UPLOADS} plugins are being uploaded"));
        Ok((name, dry_run, api.coordinator.admit()?, api.uploads.try_acquire().map_err(busy)?))
    };
    let limit = (plugins::MAX_FILE_BYTES as usize, "the limit for a plugin");
    let (code, (name, dry_run, _admission, _upload)) = body::receive(request, limit, admit()).await?;
    let version = api.coordinator.plugins.put(&name, code, dry_run).await?;
    let placements = &api.coordinator.router.placements;
    placements.caught_up(Some(&name)).await;
    let mut reply = json!(plugins::Listing::new(&name, PluginState::Active, Some(&version)));
    let mut tables = tables(placements, &name, Some(&version.id));
    if dry_run {
        reply["state"] = json!("valid");
        for table in &mut tables {
            match placements.rehearse(table["name"].as_str().unwrap_or_default(), &version).await {
                Err(error) => table["error"] = json!(error.message),
                Ok(()) if table["state"] == "waiting" => table["state"] = json!("active"),
                Ok(()) => {}
            }
        }
    }
    reply["dry_run"] = json!(dry_run);
    reply["capabilities"] = json!(version.capabilities());
    reply["tables"] = tables.into();
    Ok(Json(reply))
}

pub async fn delete(api: App, name: Name, options: Options) -> Page {
    let (name, dry_run) = read(name, options)?;
    let _admission = api.coordinator.admit()?;
    api.coordinator.plugins.delete(&name, dry_run).await?;
    let tables = tables(&api.coordinator.router.placements, &name, None);
    Ok(Json(json!({ "name": name, "dry_run": dry_run, "tables": tables })))
}

//! The plugins as an operator sees them, with the tables and sagas that use them.

use super::{Admin, TableState};
use crate::error::Result;
use crate::ids::{Digest, VersionId};
use crate::log::Layout;
use crate::plugins::{Capability, Listing, PluginState};
use crate::routing::Rule;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
struct TableUse {
    name: String,
    digest: Option<Digest>,
    state: TableState,
    /// Why the table could not use the version of a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct SagaUse {
    digest: Digest,
    unfinished: usize,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Plugin")]
pub struct PluginView {
    #[serde(flatten)]
    pub listing: Listing,
    tables: Vec<TableUse>,
    sagas: Vec<SagaUse>,
    subscriptions: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Uploaded {
    #[serde(flatten)]
    pub listing: Listing,
    dry_run: bool,
    capabilities: Vec<Capability>,
    tables: Vec<TableUse>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "DeletedPlugin")]
pub struct PluginChange {
    name: String,
    dry_run: bool,
    tables: Vec<TableUse>,
}

impl Admin {
    /// The tables that name a plugin, each with how it stands if `current` is that plugin's version.
    fn tables_using(&self, name: &str, current: Option<&VersionId>) -> Vec<TableUse> {
        let mut tables = Vec::new();
        for table in self.coordinator.router.placements.list() {
            if let Layout::Sharded { strategy, digest, grants, .. } = &table.recorded
                && strategy == name
            {
                let is_current = current.is_some_and(|id| Some(&id.digest) == digest.as_ref() && id.grants == *grants);
                let state = match digest {
                    _ if table.waiting.is_some() => TableState::Waiting,
                    Some(_) if !is_current => TableState::Pending,
                    _ => TableState::Active,
                };
                tables.push(TableUse { name: table.name.clone(), digest: digest.clone(), state, error: None });
            }
        }
        tables
    }

    pub async fn plugins(&self) -> Vec<PluginView> {
        let (plugins, placements) = (&self.coordinator.plugins, &self.coordinator.router.placements);
        let mut listed = plugins.list();
        // A plugin is not shown as active before the tables that waited for it can be used.
        placements.caught_up(None).await;
        let (tables, held, config) = (placements.list(), self.sagas.versions_in_use(), self.config.get());
        let handlers =
            Vec::from_iter(config.subscriptions.iter().filter_map(|one| Some((one.target.plugin()?, &one.name))));
        let of_tables = tables.iter().flat_map(|table| {
            let versions =
                table.rule().into_iter().flat_map(Rule::versions).map(|version| (version.name(), Some(version)));
            versions.chain(table.plugin().map(|name| (name, None)))
        });
        let of_sagas = held.iter().map(|(version, _)| (version.name(), Some(&**version)));
        for (name, version) in of_tables.chain(of_sagas).chain(handlers.iter().map(|(plugin, _)| (*plugin, None))) {
            if listed.iter().all(|plugin| plugin.name != name) {
                listed.push(Listing::new(
                    name,
                    if version.is_some() { PluginState::Retained } else { PluginState::Missing },
                    version,
                ));
            }
        }
        let view = |listing: Listing| {
            let (name, current) = (&listing.name, plugins.active(&listing.name).ok());
            let sagas = held.iter().filter(|(version, _)| version.name() == name);
            PluginView {
                tables: self.tables_using(name, current.as_ref().map(|version| &version.id)),
                sagas: sagas
                    .map(|(version, count)| SagaUse { digest: version.id.digest.clone(), unfinished: *count })
                    .collect(),
                subscriptions: handlers
                    .iter()
                    .filter(|(plugin, _)| plugin == name)
                    .map(|(_, name)| (*name).clone())
                    .collect(),
                listing,
            }
        };
        listed.into_iter().map(view).collect()
    }

    pub async fn put_plugin(&self, name: &str, code: Vec<u8>, dry_run: bool) -> Result<Uploaded> {
        let version = match &self.coordinator.shared_plugins {
            Some(shared) => shared.put(name, code, dry_run).await?,
            None => self.coordinator.plugins.put(name, code, dry_run).await?,
        };
        let placements = &self.coordinator.router.placements;
        placements.caught_up(Some(name)).await;
        let mut tables = self.tables_using(name, Some(&version.id));
        if dry_run {
            for table in &mut tables {
                match placements.rehearse(&table.name, &version).await {
                    Err(error) => table.error = Some(error.message),
                    Ok(()) if table.state == TableState::Waiting => table.state = TableState::Active,
                    Ok(()) => {}
                }
            }
        }
        let listing =
            Listing::new(name, if dry_run { PluginState::Valid } else { PluginState::Active }, Some(&version));
        Ok(Uploaded { listing, dry_run, capabilities: version.capabilities(), tables })
    }

    pub async fn delete_plugin(&self, name: String, dry_run: bool) -> Result<PluginChange> {
        match &self.coordinator.shared_plugins {
            Some(shared) => shared.delete(&name, dry_run).await?,
            None => self.coordinator.plugins.delete(&name, dry_run).await?,
        }
        Ok(PluginChange { tables: self.tables_using(&name, None), name, dry_run })
    }
}

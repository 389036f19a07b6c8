//! One table's placement, ready to route.

use crate::config;
use crate::error::{Code, Error, Result};
use crate::log::{KeyType, Layout, Placement};
use crate::plugins::{Plugins, Strategy, Version, VersionId};
use crate::value::{KeyKind, PerColumn};
use parking_lot::Mutex;
use std::sync::Arc;

pub struct Placed {
    pub name: String,
    pub layout: Layout,
    /// Why its strategy cannot be used yet. Until it can, nothing is recorded and no row is placed.
    pub waiting: Option<Error>,
    pub(super) strategy: Option<Strategy>,
    pub(super) key_types: Mutex<Option<PerColumn<KeyType>>>,
}

fn layout_of(table: &config::Table, version: Option<&Version>) -> Layout {
    match table.clone() {
        config::Table::Replicated { shards } => Layout::Replicated { shards },
        config::Table::Sharded { key, strategy, params, shards } => {
            let (digest, grants) = version.map(|version| version.id.clone()).map(|id| (id.digest, id.grants)).unzip();
            Layout::Sharded { key, strategy, digest, grants: grants.flatten(), params, shards }
        }
    }
}

/// The plugin from the folder that a table's config names, if it names one.
fn wanted_version(table: &config::Table, plugins: &Plugins) -> Result<Option<Arc<Version>>> {
    match table {
        config::Table::Sharded { strategy, .. } if !Plugins::is_built_in(strategy) => {
            plugins.active(strategy).map(Some)
        }
        _ => Ok(None),
    }
}

/// The layout that a table's config asks for, with the plugins as they are now.
pub fn wanted_layout(table: &config::Table, plugins: &Plugins) -> Result<Layout> {
    Ok(layout_of(table, wanted_version(table, plugins)?.as_deref()))
}

impl Placed {
    pub(super) fn without_strategy(name: &str, layout: Layout) -> Self {
        Self { name: name.into(), layout, waiting: None, strategy: None, key_types: Mutex::default() }
    }

    pub(super) fn waiting(name: &str, table: &config::Table, cause: Error) -> Self {
        Self { waiting: Some(cause), ..Self::without_strategy(name, layout_of(table, None)) }
    }

    pub(super) async fn recorded(name: &str, placement: Placement, plugins: &Plugins) -> Result<Self> {
        let Placement { layout, key_type } = placement;
        let strategy = match &layout {
            Layout::Sharded { strategy, digest, grants, params, shards, .. } => {
                let id = digest.clone().map(|digest| VersionId { digest, grants: grants.clone() });
                Some(Strategy::start(plugins.recorded(strategy, id.as_ref()).await?, shards, params).await?)
            }
            _ => None,
        };
        Ok(Self { strategy, key_types: key_type.into(), ..Self::without_strategy(name, layout) })
    }

    /// A table that has no rows yet. It waits if its plugin is missing or broken.
    pub async fn fresh(name: &str, table: &config::Table, plugins: &Plugins) -> Result<Self> {
        // Holding the version keeps its copy on disk, even if its file is replaced this moment.
        let version = match wanted_version(table, plugins) {
            Ok(version) => version,
            Err(cause) => return Ok(Self::waiting(name, table, cause)),
        };
        Self::recorded(name, Placement { layout: layout_of(table, version.as_deref()), key_type: None }, plugins).await
    }

    /// What the log should have for it.
    pub(super) fn placement(&self) -> Option<Placement> {
        self.waiting.is_none().then(|| Placement { layout: self.layout.clone(), key_type: self.key_types() })
    }

    pub(super) fn check_ready(&self) -> Result<()> {
        let unavailable = |cause| {
            Code::PluginUnavailable.error(format!("table `{}` is waiting for its strategy: {cause}", self.name))
        };
        self.waiting.as_ref().map_or(Ok(()), |cause| Err(unavailable(cause)))
    }

    pub fn strategy(&self) -> Option<&Strategy> {
        self.strategy.as_ref()
    }

    /// The columns of its shard key, or none if it is not sharded.
    pub fn key(&self) -> &[String] {
        match &self.layout {
            Layout::Sharded { key, .. } => key,
            _ => &[],
        }
    }

    pub fn is_sharded(&self) -> bool {
        !self.key().is_empty()
    }

    /// It is sharded or replicated.
    pub fn is_distributed(&self) -> bool {
        !matches!(self.layout, Layout::Single { .. })
    }

    pub fn key_types(&self) -> Option<PerColumn<KeyType>> {
        self.key_types.lock().clone()
    }

    /// The kind of a column, if it is a part of the shard key.
    pub(super) fn key_kind(&self, column: &str) -> Option<KeyKind> {
        let position = self.key().iter().position(|key| key == column)?;
        Some(self.key_types.lock().as_ref()?.get(position)?.kind)
    }
}

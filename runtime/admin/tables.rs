//! The tables as an operator sees them: their placements, their rows' spread, and where a key goes.

use super::Admin;
use crate::config::Temporal;
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::ShardId;
use crate::log::{Layout, UniqueRecord, UniqueState};
use crate::routing::Placed;
use crate::sql::TableName;
use crate::value::{KeyKind, Param, PerColumn};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TableState {
    Active,
    Pending,
    Waiting,
    Rebalancing,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "PendingPlacement")]
enum Pending {
    Wanted(Layout),
    Unknown { error: Error },
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Table")]
pub struct TableView {
    pub name: String,
    #[serde(flatten)]
    pub layout: Layout,
    key_type: Option<PerColumn<KeyKind>>,
    pub state: TableState,
    pending: Option<Pending>,
    #[serde(skip_serializing_if = "Option::is_none")]
    container: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    temporal: Option<Arc<Temporal>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unique: Vec<UniqueView>,
}

impl TableView {
    /// Hides the duplicates that an index has found, and the pinned keys.
    pub fn hide_data(&mut self) {
        self.unique.iter_mut().flat_map(|index| &mut index.error).for_each(Error::hide_data);
        let wanted = if let Some(Pending::Wanted(layout)) = &mut self.pending { Some(layout) } else { None };
        for layout in wanted.into_iter().chain([&mut self.layout]) {
            if let Layout::Sharded { pins, .. } = layout {
                pins.keys.clear();
            }
        }
    }
}

/// An index that is unique over all shards.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "UniqueIndex")]
pub struct UniqueView {
    pub columns: Vec<String>,
    pub state: UniqueState,
    /// The shard that has its claims, once they have a table.
    shard: Option<ShardId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Serialize, JsonSchema)]
struct ShardRows {
    shard: ShardId,
    rows: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
}

#[derive(Serialize, JsonSchema)]
pub struct Spread {
    table: String,
    shards: Vec<ShardRows>,
}

#[derive(Serialize, JsonSchema)]
pub struct Located {
    shard: ShardId,
    #[serde(skip_serializing_if = "Option::is_none")]
    guessed_key_type: Option<PerColumn<KeyKind>>,
}

impl Admin {
    fn table(&self, placed: &Placed) -> TableView {
        let placements = &self.coordinator.router.placements;
        let moving = placed.moving.as_ref().filter(|moving| moving.back.is_none() && moving.to != placed.recorded);
        let pending = moving
            .map(|moving| Ok(moving.to.clone()))
            .or_else(|| placements.pending(placed))
            .map(|wanted| wanted.map_or_else(|error| Pending::Unknown { error }, Pending::Wanted));
        let shown = |record: &UniqueRecord| {
            let UniqueRecord { columns, state, shard, error, .. } = record.clone();
            UniqueView { columns, state, shard: Some(shard), error }
        };
        let mut unique = Vec::from_iter(placements.unique_records().get(&placed.name).into_iter().flatten().map(shown));
        for columns in placements.wanted_unique(placed) {
            let is_known = unique.iter().any(|index| index.columns == columns);
            unique.extend((!is_known).then_some(UniqueView {
                columns,
                state: UniqueState::Building,
                shard: None,
                error: None,
            }));
        }
        TableView {
            unique,
            name: placed.name.clone(),
            layout: placed.recorded.clone(),
            key_type: placed.key_types().map(|types| types.iter().map(|one| one.kind).collect()),
            state: match (&placed.waiting, &pending) {
                (Some(_), _) => TableState::Waiting,
                _ if placed.moving.is_some() => TableState::Rebalancing,
                (None, Some(_)) => TableState::Pending,
                (None, None) => TableState::Active,
            },
            pending,
            container: self.documents.container_in(&placed.name).map(String::from),
            temporal: placements.temporal(placed),
            error: placed.waiting.clone(),
        }
    }

    pub fn tables(&self) -> Vec<TableView> {
        self.coordinator.router.placements.list().iter().map(|placed| self.table(placed)).collect()
    }

    async fn count_rows(&self, placed: &Placed, id: &ShardId) -> ShardRows {
        let counted = async {
            let shard = self.coordinator.shards.get(placed.layout.database(id))?;
            shard.catalog.count_rows(&placed.name_on(id, &TableName::unquoted(&placed.name))).await
        };
        let counted = counted.await;
        ShardRows { shard: id.clone(), rows: counted.as_ref().ok().copied(), error: counted.err() }
    }

    /// Each shard counts by itself, so that one that is down hides no other.
    pub async fn spread(&self, name: &str) -> Result<Spread> {
        let placed =
            self.coordinator.router.placements.list().into_iter().find(|table| table.name == name.to_lowercase());
        let placed =
            placed.ok_or_else(|| Code::NotFound.error(format!("no table `{}` has a placement", excerpt(name))))?;
        let mut counts = Vec::new();
        for shard in placed.layout.shards() {
            counts.push(self.count_rows(&placed, shard));
        }
        Ok(Spread { table: placed.name.clone(), shards: join_all(counts).await })
    }

    pub async fn locate(&self, table: &str, key: &Param) -> Result<Located> {
        if let Some(shard) = self.documents.locate(table, key).await? {
            return Ok(Located { shard, guessed_key_type: None });
        }
        let route = self.coordinator.router.route(table, key).await?;
        Ok(Located { shard: route.shard, guessed_key_type: route.guessed_type })
    }
}

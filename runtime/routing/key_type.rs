//! The type of a table's key. It decides how keys are made canonical, and so where they go: it is
//! learnt from the shards once, recorded, and then only checked.

use super::{Placed, Router, checks};
use crate::error::{Code, Result};
use crate::log::KeyType;
use crate::shards::Table;
use crate::sql::TableName;
use crate::value::KeyKind;
use futures_util::future::join_all;
use std::sync::Arc;

pub fn key_type_in(table: &Table, key: &str) -> Result<KeyType> {
    let conflict = |problem: String| Code::PlacementConflict.error(format!("table `{}`: {problem}", table.name));
    let column = table.column(key).ok_or_else(|| conflict(format!("it has no column `{key}`, its shard key")))?;
    let kind = KeyKind::of(column.column_type).ok_or_else(|| {
        conflict(format!(
            "its shard key `{key}` must be an integer, decimal, text, bytes, boolean, UUID, date or timestamp column"
        ))
    })?;
    Ok(KeyType { kind, case_blind: kind == KeyKind::Text && column.case_blind })
}

/// An engine that lacks a type may keep it as text.
fn holds(column: KeyKind, key: KeyKind) -> bool {
    column == key || (column == KeyKind::Text && key.has_canonical_text())
}

impl Router {
    pub(super) async fn learn_key_type(&self, placed: &Arc<Placed>, name: &TableName) -> Result<()> {
        let Some(key) = placed.key().filter(|_| placed.key_type().is_none()) else { return Ok(()) };
        let describe = async |id| {
            let shard = self.shards.get(id)?;
            shard.gate.pass().await.map_err(|error| error.on(&shard.id))?;
            checks::existing(shard, name).await
        };
        let described = join_all(placed.layout.shards().iter().map(describe)).await;
        let seen = described.iter().flatten().map(|table| key_type_in(table, key)).collect::<Result<Vec<_>>>()?;
        let Some(kind) = seen.iter().map(|seen| seen.kind).min_by_key(|kind| *kind == KeyKind::Text) else {
            return described.into_iter().try_for_each(|table| table.map(drop));
        };
        if let Some(other) = seen.iter().find(|other| !holds(other.kind, kind)) {
            let problem = format!("the key of `{name}` is a {kind} on one shard and a {} on another", other.kind);
            return Err(Code::PlacementConflict.error(problem));
        }
        self.placements
            .note_key_type(placed, KeyType { kind, case_blind: seen.iter().any(|seen| seen.case_blind) })
            .await
    }

    pub(super) async fn check_key_column(&self, placed: &Arc<Placed>, table: &Table) -> Result<()> {
        let (Some(key), Some(known)) = (placed.key(), placed.key_type()) else { return Ok(()) };
        let seen = key_type_in(table, key)?;
        if !holds(seen.kind, known.kind) {
            let (table, was, is) = (&placed.name, known.kind, seen.kind);
            return Err(Code::PlacementConflict
                .error(format!("the rows of `{table}` were placed by a {was} key, and `{key}` is now a {is}")));
        }
        if seen.case_blind && !known.case_blind {
            self.placements.note_key_type(placed, seen).await?;
            if known.kind == KeyKind::Text && !placed.strategy.as_ref().is_some_and(|strategy| strategy.folds_text()) {
                return Err(
                    Code::Conflict.error(format!("the collation of `{key}` has changed; send the request again"))
                );
            }
        }
        Ok(())
    }
}

//! The type of a table's key. It decides how keys are made canonical, and so where they go: it is
//! learnt from the shards once, recorded, and then only checked.

use super::Router;
use crate::error::{Code, Result};
use crate::log::KeyType;
use crate::routing::placements::Placed;
use crate::routing::statement::checks;
use crate::shards::Table;
use crate::sql::TableName;
use crate::value::{KeyKind, PerColumn};
use futures_util::future::join_all;
use std::sync::Arc;

pub fn key_types_in(table: &Table, key: &[String]) -> Result<PerColumn<KeyType>> {
    key.iter().map(|column| key_type_in(table, column)).collect()
}

fn key_type_in(table: &Table, key: &str) -> Result<KeyType> {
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
pub fn holds(column: KeyKind, key: KeyKind) -> bool {
    column == key || (column == KeyKind::Text && key.has_canonical_text())
}

/// The types that suit what each shard has `seen`, or `None` if none has the table.
pub fn agreed_key_types(name: &str, seen: &[PerColumn<KeyType>]) -> Result<Option<PerColumn<KeyType>>> {
    let agree = |(column, first): (usize, &KeyType)| {
        let seen = || seen.iter().map(|types| types[column]);
        let kind = seen().map(|seen| seen.kind).find(|kind| *kind != KeyKind::Text).unwrap_or(first.kind);
        match seen().find(|other| !holds(other.kind, kind)) {
            Some(other) => Err(Code::PlacementConflict
                .error(format!("the key of `{name}` is a {kind} on one shard and a {} on another", other.kind))),
            None => Ok(KeyType { kind, case_blind: seen().any(|seen| seen.case_blind) }),
        }
    };
    seen.first().map(|first| first.iter().enumerate().map(agree).collect()).transpose()
}

impl Router {
    pub(super) async fn learn_key_types(&self, placed: &Arc<Placed>, name: &TableName) -> Result<()> {
        if !placed.is_sharded() || placed.key_types().is_some() {
            return Ok(());
        }
        let describe = async |id| {
            let shard = self.shards.get(placed.layout.database(id))?;
            shard.admit().await?;
            checks::existing(shard, &placed.name_on(id, name)).await
        };
        let described = join_all(placed.layout.shards().iter().map(describe)).await;
        let seen =
            described.iter().flatten().map(|table| key_types_in(table, placed.key())).collect::<Result<Vec<_>>>()?;
        match agreed_key_types(&name.to_string(), &seen)? {
            Some(types) => self.placements.note_key_types(placed, types).await,
            None => described.into_iter().try_for_each(|table| table.map(drop)),
        }
    }

    pub(super) async fn check_key_columns(&self, placed: &Arc<Placed>, table: &Table) -> Result<()> {
        let Some(known) = placed.key_types() else { return Ok(()) };
        let (mut collation_changed, mut plan_is_stale) = (false, None);
        for (key, known) in placed.key().iter().zip(known.iter()) {
            let seen = key_type_in(table, key)?;
            if !holds(seen.kind, known.kind) {
                let (table, was, is) = (&placed.name, known.kind, seen.kind);
                return Err(Code::PlacementConflict
                    .error(format!("the rows of `{table}` were placed by a {was} key, and `{key}` is now a {is}")));
            }
            if seen.case_blind && !known.case_blind {
                collation_changed = true;
                plan_is_stale = plan_is_stale.or((known.kind == KeyKind::Text).then_some(key));
            }
        }
        if collation_changed {
            self.placements.note_key_types(placed, key_types_in(table, placed.key())?).await?;
        }
        match plan_is_stale.filter(|_| !placed.rule().is_some_and(|strategy| strategy.folds_text())) {
            Some(key) => {
                Err(Code::Conflict.error(format!("the collation of `{key}` has changed; send the request again")))
            }
            None => Ok(()),
        }
    }
}

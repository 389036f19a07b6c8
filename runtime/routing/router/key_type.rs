//! The type of a table's key. It decides how keys are made canonical, and so where they go: it is
//! learnt from the shards once, recorded, and then only checked.

use super::Router;
use crate::error::{Code, Result};
use crate::log::KeyType;
use crate::routing::placements::Placed;
use crate::routing::statement::checks;
use crate::shards::{Query, Table};
use crate::sql::TableName;
use crate::value::{Alphabet, KeyKind, PerColumn};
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
    Ok(KeyType { kind, case_blind: kind == KeyKind::Text && column.case_blind, alphabet: None })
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
            None => Ok(KeyType { kind, case_blind: seen().any(|seen| seen.case_blind), alphabet: None }),
        }
    };
    seen.first().map(|first| first.iter().enumerate().map(agree).collect()).transpose()
}

impl Router {
    pub(super) async fn learn_key_types(&self, placed: &Arc<Placed>, name: &TableName) -> Result<()> {
        let is_unread = |one: &KeyType| one.kind == KeyKind::Text && one.case_blind && one.alphabet.is_none();
        match placed.key_types() {
            None if placed.is_sharded() => Box::pin(self.learn_kinds(placed, name)).await?,
            Some(types) if types.iter().any(is_unread) => {}
            _ => return Ok(()),
        }
        Box::pin(self.learn_alphabets(placed, name)).await
    }

    /// Finds out whether the stored keys are all of those among which the collations agree with folding. While a shard
    /// cannot tell, or rows are moving, nothing is recorded and every shard is asked.
    async fn learn_alphabets(&self, placed: &Arc<Placed>, name: &TableName) -> Result<()> {
        let Some(known) = placed.key_types().filter(|_| placed.moving.is_none()) else { return Ok(()) };
        let mut parts = Vec::new();
        for id in placed.layout.shards().iter().filter(|_| known.iter().any(|one| one.kind == KeyKind::Text)) {
            let (shard, name) = (self.shards.get(placed.layout.database(id))?, placed.name_on(id, name));
            let described = async {
                shard.admit().await?;
                checks::existing(shard, &name).await
            };
            let Ok(table) = described.await else { return Ok(()) };
            parts.push((shard, name, table));
        }
        let mut learnt = known.to_vec();
        for (key, learnt) in placed.key().iter().zip(&mut learnt).filter(|(_, one)| one.kind == KeyKind::Text) {
            let columns = || parts.iter().filter_map(|(shard, name, table)| Some((shard, name, table.column(key)?)));
            let mut alphabet = columns().map(|(.., column)| column.alphabet).max().unwrap_or(Alphabet::Unicode);
            for (shard, name, column) in columns() {
                if matches!(alphabet, Alphabet::Latin | Alphabet::Ascii) && learnt.alphabet < Some(alphabet) {
                    let (engine, pattern) = (shard.engine, alphabet.outsiders());
                    let test = (engine.dialect().syntax.matches_pattern)(&engine.quote(&column.spelling));
                    let sql = format!("SELECT 1 FROM {} WHERE {test} LIMIT 1", name.quoted(engine));
                    match shard.connections.look_up_aside(&Query::own(engine, &sql, &[&pattern])).await {
                        Ok(rows) if rows.is_empty() => {}
                        Err(_) if shard.admit().await.is_err() => return Ok(()),
                        // A table that is too large to read in time is not read again.
                        _ => alphabet = Alphabet::Empty,
                    }
                }
            }
            learnt.alphabet = (learnt.case_blind || alphabet != Alphabet::Unicode).then_some(alphabet);
        }
        if learnt == *known {
            Ok(())
        } else {
            self.placements.note_key_types(placed, learnt.into_iter().collect()).await
        }
    }

    async fn learn_kinds(&self, placed: &Arc<Placed>, name: &TableName) -> Result<()> {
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

    pub(super) async fn check_key_columns(&self, placed: &Arc<Placed>, name: &TableName, table: &Table) -> Result<()> {
        let Some(known) = placed.key_types() else { return Ok(()) };
        let mut changed = None;
        for (key, known) in placed.key().iter().zip(known.iter()) {
            let seen = key_type_in(table, key)?;
            if !holds(seen.kind, known.kind) {
                let (table, was, is) = (&placed.name, known.kind, seen.kind);
                return Err(Code::PlacementConflict
                    .error(format!("the rows of `{table}` were placed by a {was} key, and `{key}` is now a {is}")));
            }
            let trusted = known
                .alphabet
                .or((!known.case_blind).then_some(Alphabet::Unicode))
                .filter(|_| known.kind == KeyKind::Text);
            let is_narrower = trusted.zip(table.column(key)).is_some_and(|(trusted, column)| column.alphabet > trusted);
            changed = changed.or(((seen.case_blind && !known.case_blind) || is_narrower).then_some(key));
        }
        let Some(key) = changed else { return Ok(()) };
        let was_together = placed.keeps_equal_keys_together();
        // The keys cannot be read while they move.
        let unread = |seen: &KeyType| KeyType {
            alphabet: (placed.moving.is_some() && seen.kind == KeyKind::Text).then_some(Alphabet::Empty),
            ..*seen
        };
        self.placements.note_key_types(placed, key_types_in(table, placed.key())?.iter().map(unread).collect()).await?;
        Box::pin(self.learn_alphabets(placed, name)).await?;
        // The plan may have ruled out a shard that it needs.
        if was_together && known.iter().any(|one| one.kind == KeyKind::Text) {
            return Err(Code::Conflict.error(format!("the collation of `{key}` has changed; send the request again")));
        }
        Ok(())
    }
}

//! Refusals of statements that would run, but would strand a row or give another answer than one database would.

use super::routed::Routed;
use crate::error::Error;
use crate::error::{Code, Result};
use crate::routing::placements::{Placed, Placements};
use crate::shards::{Change, Shard, Table, TableKind};
use crate::sql::{FunctionKind, NewValue, Statement, TableName, Upsert};
use std::sync::Arc;

/// SQLite and MySQL take these for an integer primary key.
const ROW_ID_ALIASES: [&str; 4] = ["rowid", "_rowid_", "oid", "_rowid"];

/// Describes a table, and fails if it is missing. That also catches a keyword that the parser took for a table, which
/// would hide the real one.
pub async fn existing(shard: &Shard, name: &TableName) -> Result<Arc<Table>> {
    match shard.catalog.table(name).await? {
        Some(table) => Ok(table),
        None if shard.engine.dialect().syntax.has_dual && name.to_string().eq_ignore_ascii_case("dual") => {
            Ok(Arc::new(Table::of_columns(name.to_string(), Vec::new())))
        }
        None => {
            Err(Code::UnknownTable.error(format!("there is no table `{name}` on shard `{}`", shard.id)).on(&shard.id))
        }
    }
}

fn unsupported(message: String) -> Result<()> {
    Err(Code::Unsupported.error(message))
}

pub fn check_transactional(Table { name, kind, unsafe_reach, .. }: &Table, changes: &[Change]) -> Result<()> {
    if let TableKind::NotTransactional(what) = kind {
        return unsupported(format!("`{name}` is {what}, whose writes cannot be made atomic and durable"));
    }
    unsafe_reach
        .iter()
        .find(|(change, _)| changes.contains(change))
        .map_or(Ok(()), |(_, cause)| unsupported(cause.clone()))
}

/// Refuses a call of a user's function that writes to a table which is not transactional.
pub async fn check_functions(shard: &Shard, Statement { script, body, .. }: &Statement) -> Result<()> {
    let hazards = shard.catalog.hazards().await?;
    script.called(body.clone()).find_map(|name| hazards.of_function(&name)).map_or(Ok(()), unsupported)
}

/// In table mode, a shard's own table would pass for one that the config does not name.
pub fn check_not_a_part(placed: &Placed, name: &TableName, placements: &Placements) -> Result<()> {
    match Some(name).filter(|_| !placed.is_distributed()).and_then(|name| placements.find_whole(name)) {
        Some((whole, _)) => {
            unsupported(format!("`{name}` is one shard of `{}`; use that table, or name a `shard`", whole.name))
        }
        None => Ok(()),
    }
}

impl Routed<'_> {
    pub fn writes_every_copy(&self) -> bool {
        self.statement.writes && !self.explicit && self.tables[0].has_copies()
    }

    /// The first column of the shard key that the statement sets.
    pub fn changed_key(&self) -> Option<&str> {
        let key = self.tables.first()?.key();
        let mut changes = self.statement.assignments.iter().filter(|set| set.value != NewValue::Same);
        changes.find(|set| key.contains(&set.column)).map(|set| set.column.as_str())
    }

    pub fn cannot_move(&self, why: &str) -> Error {
        let (table, column) = (&self.tables[0], self.changed_key().unwrap_or_default());
        let part = if table.key().len() > 1 { "in " } else { "" };
        Code::ShardKeyChange.error(format!("`{column}` is {part}the shard key of `{}`, and {why}", table.name))
    }

    pub fn check_statement(&self) -> Result<()> {
        let (statement, placements) = (self.statement, self.placements);
        if self.changed_key().is_some() && (self.explicit || statement.update.is_none()) {
            let plain = "only a plain UPDATE changes it: not an upsert, and with no `shard`, WITH, FROM, LIMIT or list of columns";
            return Err(self.cannot_move(plain));
        }
        if self.explicit {
            return Ok(());
        }
        for (relation, table) in statement.relations.iter().zip(&self.tables) {
            check_not_a_part(table, &relation.name, placements)?;
        }
        if let Some((one, other)) =
            statement.outline.case_twins.filter(|_| self.tables.iter().any(|table| table.is_sharded()))
        {
            let [one, other] = [one, other].map(|token| statement.script.source(token));
            return unsupported(format!("the aliases {one} and {other} differ only in case; rename one"));
        }
        if let Some(function) = statement.calls(FunctionKind::SessionState) {
            return unsupported(format!(
                "{function} depends on the shard's connection; use RETURNING, or name a `shard`"
            ));
        }
        Ok(())
    }

    /// Says whether a relation is a view that must be replaced by its definition, since its shard lacks some of its rows.
    pub fn needs_expanding(&self, relation: usize, view: &Table) -> bool {
        let placed = &self.tables[relation];
        let is_elsewhere = |table: &Placed, name: &str| {
            (table.is_sharded() || !table.layout.shards().contains(&placed.layout.shards()[0]))
                && table.name != placed.name
                && view.is_view_of(name)
        };
        matches!(view.kind, TableKind::View(_))
            && !self.explicit
            && !self.statement.written().any(|written| written == relation)
            && self.placements.find_any(is_elsewhere).is_some()
    }

    /// `described` has one shard's table for each relation.
    pub fn check_tables(&self, described: &[Arc<Table>]) -> Result<()> {
        let (writes, placements) = (self.statement.writes, self.placements);
        let is_upsert = self.statement.insert.as_ref().is_some_and(|insert| insert.upsert.is_some());
        let changes = if is_upsert { &Change::ALL } else { self.changes() };
        described.iter().take(writes.into()).try_for_each(|table| check_transactional(table, changes))?;
        if let (Some(table), Some(key @ [_, ..])) = (described.first(), self.tables.first().map(|table| table.key())) {
            let inserted = self.statement.insert.iter().flat_map(|insert| &insert.columns);
            let mut named = self.statement.assignments.iter().map(|set| &set.column).chain(inserted);
            if let Some(alias) =
                named.find(|name| ROW_ID_ALIASES.contains(&name.as_str()) && table.column(name).is_none())
            {
                return Err(Code::ShardKeyChange
                    .error(format!("`{alias}` may be another name for the shard key `{}`", key.join("`, `"))));
            }
        }
        if self.statement.writes_join
            && let Some(set) = self.statement.assignments.iter().find(|set| described[0].column(&set.column).is_none())
        {
            return unsupported(format!(
                "`{}` is no column of the first table, and only that one of a join can be written",
                set.column
            ));
        }
        if self.explicit {
            return Ok(());
        }
        for (index, (view, placed)) in described.iter().zip(&self.tables).enumerate() {
            let is_doubled = |key: &&String| view.columns.iter().filter(|column| column.name == **key).count() > 1;
            if let Some(key) = placed.key().iter().find(is_doubled) {
                return unsupported(format!(
                    "`{}` has two columns like its shard key `{key}`, which differ only in case",
                    view.name
                ));
            }
            let written = writes && index == 0;
            if matches!(view.kind, TableKind::View(_))
                && !placed.is_distributed()
                && let Some(table) =
                    placements.find_distributed(|table, name| (written || table.is_sharded()) && view.is_view_of(name))
            {
                return unsupported(format!(
                    "the view or partition `{}` reaches only one shard of `{}`; use the table, or name a `shard`",
                    view.name, table.name
                ));
            }
            let own = &placed.layout.shards()[0];
            if matches!(view.kind, TableKind::View(_))
                && !placed.is_distributed()
                && let Some(table) = placements.find_any(|table, name| {
                    !table.layout.shards().contains(own) && table.name != placed.name && view.is_view_of(name)
                })
            {
                return unsupported(format!(
                    "the view `{}` is on `{own}`, and the rows of `{}` are not; use the table, or name a `shard`",
                    view.name, table.name
                ));
            }
        }
        described.first().map_or(Ok(()), |table| self.check_upsert(table))
    }

    /// Says whether an upsert's row is sent to the shard that has its rival in this index, which is unique over all shards.
    /// It must then leave that rival's key as it is.
    pub fn follows_claims(&self, index: &[String]) -> bool {
        let (statement, placed) = (self.statement, &self.tables[0]);
        let is_same =
            |columns: &Vec<String>| columns.len() == index.len() && columns.iter().all(|column| index.contains(column));
        let is_arbiter = |upsert: &Upsert| if let Upsert::On(columns) = upsert { is_same(columns) } else { true };
        statement
            .insert
            .as_ref()
            .is_some_and(|insert| insert.upsert.as_ref().is_some_and(is_arbiter) && !insert.replaces)
            && placed.is_spread()
            && self.placements.wanted_unique(placed).iter().any(is_same)
            && statement.assignments.iter().all(|set| !placed.key().contains(&set.column))
    }

    fn check_upsert(&self, table: &Table) -> Result<()> {
        let upsert = self.statement.insert.as_ref().and_then(|insert| insert.upsert.as_ref());
        let (Some(upsert), key, [_, _, ..]) = (upsert, self.tables[0].key(), self.tables[0].layout.shards()) else {
            return Ok(());
        };
        let indexes = match upsert {
            Upsert::On(columns) => std::slice::from_ref(columns),
            Upsert::Any => &table.unique,
        };
        let is_counted = |name: &String| {
            let insert = self.statement.insert.as_ref().filter(|insert| !insert.columns.is_empty());
            table.column(name).is_some_and(|column| column.counter.is_some())
                && insert.is_some_and(|insert| !insert.columns.contains(name))
        };
        // No row has a value that has just been generated, and a row that a claim leads to is found on any shard.
        let mut open =
            indexes.iter().filter(|columns| !columns.iter().any(is_counted) && !self.follows_claims(columns));
        match open.find_map(|columns| Some((columns, key.iter().find(|key| !columns.contains(key))?))) {
            Some((columns, key)) => unsupported(format!(
                "an upsert would miss a conflict on ({}) in another shard, since that index lacks the shard key `{key}`",
                columns.join(", ")
            )),
            None => Ok(()),
        }
    }
}

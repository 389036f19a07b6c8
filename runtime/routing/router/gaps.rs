//! Finds the cells that an INSERT leaves to defaults which Shardwright supplies, and fills them.

use crate::error::Result;
use crate::routing::defaults::{pass_given, supplied, values_for};
use crate::routing::statement::{Routed, Stop, Supplied};
use crate::shards::{Column, Table};
use crate::sql::{Cell, Insert, Row};
use crate::value::ColumnType;

pub fn position_of(key: &str, insert: &Insert, table: Option<&Table>) -> Option<usize> {
    match table {
        Some(table) => table.positional_columns().position(|column| column.name == key),
        None => insert.columns.iter().position(|column| column == key),
    }
}

/// A column that some rows leave to its default, with its position among their cells, and which rows those are.
pub type Gap<'t> = (&'t Column, Option<usize>, Vec<bool>);

impl Routed<'_> {
    /// The engine is to refuse a value for such a column, which it would not do in a statement with supplied values.
    fn takes_no_value(&self, column: &Column) -> bool {
        column.counter.as_ref().is_some_and(|counter| counter.is_always) && !self.overrides("system")
    }

    /// Finds the columns whose defaults Shardwright must supply. It gives `None` if only the engine can tell whether it must.
    pub(super) fn gaps<'t>(&self, insert: &Insert, rows: &[Row], table: &'t Table) -> Option<Vec<Gap<'t>>> {
        let (placed, mut gaps) = (&self.tables[0], Vec::new());
        for column in supplied(placed, table) {
            let position = position_of(&column.name, insert, insert.columns.is_empty().then_some(table));
            let position = position.filter(|position| *position < rows[0].cells.len());
            let cells = || rows.iter().filter_map(|row| row.cells.get(position?));
            let may_be_null = column.counts_on_null && !placed.key().contains(&column.name) && !self.explicit;
            if may_be_null && cells().any(|cell| matches!(cell, Cell::Expression)) {
                return None;
            }
            let given = cells().filter_map(|cell| if let Cell::Operand(operand) = cell { Some(operand) } else { None });
            let given = Vec::from_iter(given.flat_map(|operand| ColumnType::BIGINT.coerce(operand.value(self.params))));
            pass_given(self.placements, placed, column, given.iter());
            let is_left_out = Vec::from_iter(rows.iter().map(|row| self.leaves_out(row, position, column)));
            if self.takes_no_value(column) && is_left_out.contains(&false) {
                return Some(Vec::new());
            }
            gaps.extend(is_left_out.contains(&true).then_some((column, position, is_left_out)));
        }
        Some(gaps)
    }

    pub(super) async fn fill(&self, gaps: Vec<Gap<'_>>) -> Result<Vec<Supplied>> {
        let mut all = Vec::new();
        for (column, position, is_left_out) in gaps {
            let count = is_left_out.iter().filter(|is_left_out| **is_left_out).count();
            let mut drawn = values_for(self.placements, &self.tables[0], column, count).await?.into_iter();
            let values = is_left_out.into_iter().map(|is_left_out| is_left_out.then(|| drawn.next())?).collect();
            all.push(Supplied { column: column.name.clone(), position, values });
        }
        Ok(all)
    }

    /// Gives the generated values for an INSERT that names its shard.
    pub(super) async fn supply_named(&self, stop: &Stop) -> Result<Vec<Supplied>> {
        let Some(insert @ Insert { rows: Some(rows), .. }) = &self.statement.insert else { return Ok(Vec::new()) };
        let mut gaps = self.gaps(insert, rows, &stop.tables[0]).unwrap_or_default();
        gaps.retain(|(column, ..)| column.counter.is_some());
        self.fill(gaps).await
    }

    /// Says whether an INSERT of a query's rows must make them an input, so that each can be given its generated values.
    pub(super) fn must_supply(&self, insert: &Insert, table: &Table) -> bool {
        let is_listed = |column: &Column| insert.columns.is_empty() || insert.columns.contains(&column.name);
        let may_be_null = |column: &Column| column.counts_on_null && !self.tables[0].key().contains(&column.name);
        let is_refused = |column: &Column| insert.columns.contains(&column.name) && self.takes_no_value(column);
        if table.columns.iter().any(is_refused) && !self.overrides("user") {
            return false;
        }
        supplied(&self.tables[0], table)
            .any(|column| !is_listed(column) || may_be_null(column) || self.overrides("user"))
            || table.unique.iter().any(|index| self.follows_claims(index))
    }
}

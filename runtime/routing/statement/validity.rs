//! Limits a query to the versions of temporal tables that are valid at some time.

use super::routed::{Routed, Validity};
use crate::config::Temporal;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::{Column, Table};
use crate::sql::{Comparison, Filter, Operand};
use crate::value::{ColumnType, KeyKind, Param};
use chrono::NaiveDateTime;

/// A date stands for its midnight, so an instant compares with dates as its own date does.
fn spelt(instant: NaiveDateTime, is_date: bool) -> String {
    if is_date { instant.date().to_string() } else { instant.to_string() }
}

pub fn validity_column<'a>(table: &'a Table, name: &str) -> Result<&'a Column> {
    let is_time = |column: &&Column| matches!(column.column_type, ColumnType::Date | ColumnType::Timestamp(..));
    table.column(name).filter(is_time).ok_or_else(|| {
        Code::PlacementConflict
            .error(format!("`{}` is temporal, and needs a date or timestamp column `{name}`", table.name))
    })
}

impl Routed<'_> {
    fn asked_of(&self, relation: usize) -> Option<(Validity, std::sync::Arc<Temporal>)> {
        Some((self.validity?, self.placements.temporal(&self.tables[relation])?))
    }

    pub fn check_validity(&self) -> Result<()> {
        let problem = match self.validity {
            None => return Ok(()),
            Some(_) if self.statement.writes => "are for queries; a write needs its own condition",
            Some(_) if (0..self.tables.len()).all(|relation| self.asked_of(relation).is_none()) => {
                "need a table that is `temporal` in the config, and this query reads none"
            }
            Some(_) => return Ok(()),
        };
        Err(Code::InvalidRequest.error(format!("`valid_at` and `valid_between` {problem}")))
    }

    /// Gives a filter that rules out only the shards of later versions, since one that began long ago may still be
    /// valid.
    pub fn validity_filter(&self, relation: usize) -> Option<Filter> {
        let (validity, temporal) = self.asked_of(relation)?;
        let from = &temporal.from;
        let last = spelt(validity.last, self.tables[relation].key_kind(from)? == KeyKind::Date);
        Some(Filter::Column(from.clone(), Comparison::Below(Operand::of(Param::text(last)), true)))
    }

    pub fn validity_condition(&self, relation: usize, table: &Table, engine: Engine) -> Result<Option<String>> {
        let Some((validity, temporal)) = self.asked_of(relation) else { return Ok(None) };
        let with = |name, instant| {
            let column = validity_column(table, name)?;
            Result::<_>::Ok((engine.quote(&column.spelling), spelt(instant, column.column_type == ColumnType::Date)))
        };
        let ((from, last), (to, first)) = (with(&temporal.from, validity.last)?, with(&temporal.to, validity.first)?);
        Ok(Some(format!("{from} <= '{last}' AND ({to} IS NULL OR {to} > '{first}')")))
    }
}

//! MySQL's types that travel as text or as plain numbers, and so would reach the merge shard as another type.

use super::Merger;
use super::atoms::Atom;
use crate::error::Result;
use crate::shards::{Column, Shape};
use crate::value::ColumnType;
use std::ops::Range;

fn has_own_order(column: &&Column) -> bool {
    column.column_type == ColumnType::Uuid || column.sql_type.starts_with("inet")
}

impl Merger<'_> {
    /// MySQL orders such a column by its members' positions, which their text does not show.
    pub(super) fn is_enumerated(&self, column: &Column) -> bool {
        self.engine.dialect().semantics.has_text_like_types
            && ["enum(", "set("].iter().any(|start| column.sql_type.starts_with(start))
    }

    pub(super) fn builds_json(&self) -> bool {
        self.routed.statement.builds_json()
    }

    /// `column` is what `value` amounts to, if it is a table's.
    pub(super) fn retype(&self, shape: &mut Shape, column: Option<&Column>, value: &Range<usize>) -> Result<()> {
        if !shape.can_travel() {
            return Err(self.refuse("merging by a row"));
        }
        if !self.engine.dialect().semantics.has_text_like_types || shape.sql_type != "TEXT" {
            return Ok(());
        }
        if shape.is_enumerated && column.is_none() {
            return Err(self.refuse("merging by an ENUM or SET that comes from a subquery or WITH"));
        }
        let mentioned: Option<Vec<_>> =
            self.references_in(value).map(|name| Some(self.plain_column(&name.tokens)?.1)).collect();
        let special = match mentioned {
            Some(mentioned) => column.into_iter().chain(mentioned).find(has_own_order),
            None => self.merge_shard.tables.iter().flat_map(|table| &table.columns).find(has_own_order),
        };
        match (column, special) {
            (Some(Column { column_type: ColumnType::Uuid, .. }), _) => shape.sql_type = "UUID".into(),
            (_, Some(Column { sql_type, name, .. })) => {
                return Err(self.refuse(format!("merging by a value that may come from the {sql_type} `{name}`")));
            }
            (_, None) => {}
        }
        Ok(())
    }

    /// Checks a column that is used within an expression of the final query. `next` is what follows the column.
    pub(super) fn check_operand(&self, column: &Column, next: &[Atom]) -> Result<()> {
        let next = next.iter().map(|(_, text)| text.as_str());
        let is_text = |text: &str| text.starts_with('\'');
        let is_same = match next.clone().take(2).collect::<Vec<_>>()[..] {
            _ if !self.engine.dialect().semantics.has_text_like_types => true,
            ["is", ..] => true,
            ["=" | "<>" | "!=" | "like", text] if self.is_enumerated(column) => is_text(text),
            ["in", "("] if self.is_enumerated(column) => {
                next.skip(2).take_while(|text| *text != ")").all(|text| text == "," || is_text(text))
            }
            ["=" | "<>" | "!=" | "<" | ">" | "<=" | ">=", ..] if column.has_own_spelling() => true,
            _ if column.column_type == ColumnType::Json => !self.builds_json(),
            _ => !self.is_enumerated(column) && !column.has_own_spelling(),
        };
        let what = || {
            format!(
                "computing with the {} `{}` after a merge",
                column.sql_type.split('(').next().unwrap_or_default(),
                column.name
            )
        };
        if is_same { Ok(()) } else { Err(self.refuse(what())) }
    }
}

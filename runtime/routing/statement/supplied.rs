//! Spells an INSERT of VALUES with the values that Shardwright supplies for its rows.

use super::bind::Pieces;
use super::routed::{Routed, Stop, Supplied};
use crate::error::{Code, Result};
use crate::shards::{Argument, Column};
use crate::sql::{Cell, Insert, Row};
use crate::value::{Param, Value};
use std::ops::Range;

/// Beyond this many rows, numbers are written into the text, since the engines limit a statement's parameters.
const MAX_BOUND_ROWS: usize = 256;

impl Routed<'_> {
    /// The tokens between an INSERT's table and its rows.
    fn insert_head(&self) -> Option<Range<usize>> {
        let (outline, write) = (&self.statement.outline, self.statement.outline.queries[0].write.as_ref()?);
        let first = self
            .statement
            .insert
            .as_ref()?
            .rows
            .iter()
            .flatten()
            .next()
            .map(|row| row.tokens.start)
            .filter(|start| *start > 0);
        let end = first.or(write.rows.map(|rows| outline.queries[rows].tokens.start));
        Some(outline.sources[write.target].tokens.end..end.unwrap_or(self.statement.body.end))
    }

    /// Says whether an INSERT has `OVERRIDING SYSTEM VALUE` or `OVERRIDING USER VALUE`, by this word.
    pub fn overrides(&self, whose: &str) -> bool {
        let script = &self.statement.script;
        let tokens = self.insert_head().map(|head| script.outermost(head)).unwrap_or_default();
        tokens.windows(2).any(|pair| script.is(pair[0], "overriding") && script.is(pair[1], whose))
    }

    /// Says whether a row leaves a column, which is at this position among its cells, to its default.
    pub fn leaves_out(&self, row: &Row, position: Option<usize>, column: &Column) -> bool {
        match position.and_then(|position| row.cells.get(position)) {
            None | Some(Cell::Default) => true,
            Some(Cell::Operand(operand)) if *operand.value(self.params) == Param::Null && column.counts_on_null => true,
            Some(_) => {
                column.default.is_empty()
                    && column.counter.is_some()
                    && !column.counts_on_null
                    && self.overrides("user")
            }
        }
    }

    /// Spells an INSERT as far as its rows, with these further columns. `width` is the number of its own.
    pub fn head_with(&self, insert: &Insert, stop: &Stop, width: usize, further: &[&Column]) -> Result<Pieces> {
        let (script, engine) = (&self.statement.script, stop.shard.engine);
        let unusual =
            || Code::Unsupported.error("this form of INSERT cannot be given generated values; list the columns");
        let head = self.insert_head().ok_or_else(unusual)?;
        let mut pieces = Pieces::default().tokens(&(self.statement.body.start..head.start)).text(" (");
        let mut list = Vec::new();
        if insert.columns.is_empty() {
            // Only PostgreSQL takes fewer values than columns, and the others are to give their own error.
            let count = if engine.dialect().syntax.types_parameters || width == 0 { width } else { usize::MAX };
            list.extend(stop.tables[0].positional_columns().take(count).map(|column| engine.quote(&column.spelling)));
        } else {
            let own = script.significant(head).next().and_then(|(open, _)| script.enclosed(open));
            pieces = pieces.tokens(&own.ok_or_else(unusual)?);
            list.push(String::new());
        }
        list.extend(further.iter().map(|column| engine.quote(&column.spelling)));
        Ok(pieces.text(format!("{}){}", list.join(", "), engine.dialect().syntax.override_identity)))
    }

    /// Spells the statement with only these rows, or with all if none are named.
    pub fn pieces_supplied(
        &self,
        insert: &Insert,
        rows: &[usize],
        supplied: &[Supplied],
        stop: &Stop,
    ) -> Result<Pieces> {
        let (script, body, all) =
            (&self.statement.script, &self.statement.body, insert.rows.as_deref().unwrap_or_default());
        let differs = |one: &Supplied| {
            Code::Unsupported.error(format!("the shards' columns differ: `{}` is missing", one.column))
        };
        let columns = supplied.iter().map(|one| stop.tables[0].column(&one.column).ok_or_else(|| differs(one)));
        let supplied = Vec::from_iter(supplied.iter().zip(columns.collect::<Result<Vec<_>>>()?));
        let spell = |value: &Value, column: &Column| match value {
            Value::Int(number) if all.len() > MAX_BOUND_ROWS => Pieces::of(number.to_string()),
            _ => Pieces::default().argument(Argument {
                number: 0,
                param: value.canonical_text().map_or_else(|| value.to_param(), Param::text),
                column: column.column_type.widened(),
            }),
        };
        let cell = |row: usize, position: usize| {
            let (one, column) = supplied.iter().find(|(one, _)| one.position == Some(position))?;
            Some(spell(one.values[row].as_ref()?, column))
        };
        let added = || supplied.iter().filter(|(one, _)| one.position.is_none());
        let further = |row: usize| {
            added().filter_map(move |(one, column)| Some((*column, spell(one.values[row].as_ref()?, column))))
        };
        let (first, mut pieces) = (&all[0], Pieces::default());
        if first.tokens.is_empty() && !first.cells.is_empty() {
            // This is MySQL's `INSERT … SET`.
            let mut done = body.start;
            for (position, tokens) in first.cell_tokens(script).iter().enumerate() {
                let own = cell(0, position).unwrap_or_else(|| Pieces::default().tokens(tokens));
                (pieces, done) = (pieces.tokens(&(done..tokens.start)).and(&own), tokens.end);
            }
            for (column, value) in further(0) {
                pieces = pieces.text(format!(", {} = ", stop.shard.engine.quote(&column.spelling))).and(&value);
            }
            return Ok(pieces.tokens(&(done..body.end)));
        }
        pieces =
            self.head_with(insert, stop, first.cells.len(), &Vec::from_iter(added().map(|(_, column)| *column)))?;
        let chosen = if rows.is_empty() { (0..all.len()).collect() } else { rows.to_vec() };
        for (count, row) in chosen.into_iter().enumerate() {
            let given = all[row].cell_tokens(script).into_iter().enumerate();
            let given = given
                .map(|(position, tokens)| cell(row, position).unwrap_or_else(|| Pieces::default().tokens(&tokens)));
            pieces = pieces.text(if count == 0 { " VALUES (" } else { ", (" });
            for (position, value) in given.chain(further(row).map(|(_, value)| value)).enumerate() {
                pieces = pieces.text(if position > 0 { ", " } else { "" }).and(&value);
            }
            pieces = pieces.text(")");
        }
        let default_values = || self.insert_head()?.find(|token| script.is(*token, "values")).map(|token| token + 1);
        let end = Some(all[all.len() - 1].tokens.end).filter(|end| *end > 0).or_else(default_values);
        Ok(pieces.tokens(&(end.unwrap_or(body.end)..body.end)))
    }
}

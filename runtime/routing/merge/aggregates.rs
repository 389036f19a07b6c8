//! Splits each aggregate into a part that the shards compute and a part that the merge shard computes, keeping the
//! original's type and digits.

use super::names::Meaning;
use super::split::{Halt, Slot, Split};
use crate::engine::{Dialect, Engine};
use crate::routing::statement::Pieces;
use crate::shards::slot;
use crate::sql::Aggregate;
use crate::value::ColumnType;
use std::ops::Range;

/// Applying one of these aggregates to the shards' results gives its result over all the rows.
const REPEATABLE: [&str; 8] = ["min", "max", "bool_and", "bool_or", "every", "bit_and", "bit_or", "bit_xor"];

impl Split<'_> {
    /// A slot for `function(argument)`. `{}` in `form` stands for the call's own argument.
    fn partial_of(
        &mut self,
        function: &str,
        form: &str,
        call: &Aggregate,
        argument: &Range<usize>,
    ) -> Result<usize, Halt> {
        let merger = self.merger;
        let identity = format!("{function} {form} {} {}", merger.identity(argument)?, merger.identity(&call.filter)?);
        let mut value = Pieces::of(format!("{function}("));
        for (position, text) in form.split("{}").enumerate() {
            value = if position > 0 { value.tokens(argument) } else { value }.text(text.to_owned());
        }
        let mut slot = Slot { identity, value: value.text(")").tokens(&call.filter), ..Slot::default() };
        if ["min", "max"].contains(&function) {
            (slot.tokens, slot.like) = (argument.clone(), merger.plain_column(argument).map(|(_, column)| column));
            // SQLite compares by the argument's collation, but does not pass that on.
            slot.probe = merger
                .engine
                .dialect()
                .semantics
                .collation_follows_expression
                .then(|| Pieces::default().tokens(argument));
        }
        self.add(slot)
    }

    /// Whether each shard would compute what the merge shard would on the same rows.
    fn is_portable(&self, call: &Aggregate, argument: &Range<usize>) -> bool {
        let merger = self.merger;
        let column = merger.plain_column(argument);
        let is_exact = |one: &crate::shards::Column, engine: Engine| match one.column_type {
            ColumnType::Int { .. } => true,
            ColumnType::Decimal(_) => !engine.dialect().semantics.is_dynamically_typed,
            ColumnType::Date | ColumnType::Timestamp(..) => ["min", "max"].contains(&&*call.name),
            _ => false,
        };
        call.filter.is_empty()
            && match &*call.name {
                "count" => column.is_some() || merger.script.is(argument.start, "*"),
                "sum" | "avg" | "min" | "max" => column.is_some_and(|column| merger.is_everywhere(column, is_exact)),
                _ => false,
            }
    }

    /// SQLite sums floats with a running correction, which a partial sum would drop. So each value is split into a part
    /// that sums exactly and a small rest.
    fn corrected_total(&mut self, call: &Aggregate, argument: &Range<usize>) -> Result<String, Halt> {
        let coarse = "CAST(({}) * 1048576.0 AS INTEGER) / 1048576.0";
        let coarse_sum = self.partial_of("total", coarse, call, argument)?;
        let rest = self.partial_of("total", &format!("({{}}) - {coarse}"), call, argument)?;
        Ok(format!("(total({}) + total({}))", slot(coarse_sum), slot(rest)))
    }

    /// What stands for a call in the final query.
    pub fn aggregate(&mut self, call: &Aggregate) -> Result<String, Halt> {
        let (merger, name) = (self.merger, call.name.as_str());
        let needs_rows = |why: &str| Err(Halt::NeedsRows(format!("{name}(){why}")));
        let Some(argument) = call.argument.as_ref().filter(|_| !call.is_distinct || call.filter.is_empty()) else {
            return needs_rows(" in this form");
        };
        if !(REPEATABLE.contains(&name) || ["count", "sum", "avg", "total"].contains(&name)) {
            return needs_rows("");
        }
        if merger.references_in(&call.tokens).any(|name| matches!(merger.meaning(name), Ok(Meaning::Alias(_)))) {
            return needs_rows(" of an alias");
        }
        merger.check_travels(argument)?;
        if call.is_distinct {
            if merger.references_in(argument).next().is_none() {
                return needs_rows(" of a constant");
            }
            return Ok(format!("{name}(DISTINCT {})", slot(self.add_value(argument)?)));
        }
        if !merger.is_uniform && !self.is_portable(call, argument) {
            return needs_rows(" of values that the shards' engines or types may treat differently");
        }

        let is_integer = merger
            .plain_column(argument)
            .is_some_and(|(_, column)| matches!(column.column_type, ColumnType::Int { .. }));
        let Dialect { syntax, semantics, .. } = merger.engine.dialect();
        let needs_correction = semantics.sums_with_correction && merger.is_uniform;
        let mut partial = |function| self.partial_of(function, "{}", call, argument);
        Ok(match name {
            "count" => {
                let count = format!("coalesce(sum({}), 0)", slot(partial("count")?));
                syntax.count_type.map(|integer| format!("CAST({count} AS {integer})")).unwrap_or(count)
            }
            "sum" if semantics.widens_sums => {
                let sum = partial("sum")?;
                format!("CAST(sum({}) AS {})", slot(sum), self.shapes.get(sum).map_or("", |shape| &shape.sql_type))
            }
            "sum" if needs_correction && !is_integer => {
                let sum = slot(partial("sum")?);
                let total = self.corrected_total(call, argument)?;
                format!("(CASE typeof(sum({sum})) WHEN 'real' THEN {total} ELSE sum({sum}) END)")
            }
            "total" => self.corrected_total(call, argument)?,
            "avg" if semantics.sums_with_correction => {
                let count = slot(partial("count")?);
                format!("({} / nullif(sum({count}), 0))", self.corrected_total(call, argument)?)
            }
            "avg" => {
                let (sum, count) = (partial("sum")?, partial("count")?);
                // PostgreSQL sums these in single precision, and averages them in double.
                if self.shapes.get(sum).is_some_and(|shape| shape.sql_type == "real") {
                    return needs_rows(" of a real");
                }
                format!("(sum({}) / nullif(sum({}), 0))", slot(sum), slot(count))
            }
            _ => format!("{name}({})", slot(partial(name)?)),
        })
    }
}

//! Gives PostgreSQL other shards' rows, as an array of text for each column.
//!
//! A temporary table would forbid PREPARE TRANSACTION, and the planner knows how many elements an array has.

use super::connection::Postgres;
use crate::engine::{Engine, input_text};
use crate::error::Result;
use crate::shards::connections::Session;
use crate::shards::data::{Column, Input, Query, ROWS, Shape, slot, slots, text, with_subqueries};
use crate::value::{TypeName, Value};

pub async fn shapes(session: &mut Postgres, probe: &Query, width: usize) -> Result<Vec<Shape>> {
    // COALESCE takes off a domain, whose checks a padded row could fail.
    let describe = |index| {
        format!(
            "(SELECT ARRAY[format_type(oid, -1), CASE WHEN typcollation <> 0 THEN pg_collation_for({0}::text) END] \
             FROM pg_type WHERE oid = pg_typeof(COALESCE({0}, NULL))::oid)",
            slot(index)
        )
    };
    let columns = (0..width).map(describe).collect::<Vec<_>>().join(", ");
    let sql = format!(
        "WITH {ROWS} ({}) AS ({}) SELECT {columns} FROM (SELECT) one LEFT JOIN {ROWS} ON false",
        slots(width),
        probe.sql
    );
    let shape = |pair: &Value| {
        let pair = if let Value::Array(pair) = pair { pair.as_slice() } else { &[] };
        Shape { sql_type: text(pair, 0).into(), collation: text(pair, 1).into(), ..Shape::default() }
    };
    Ok(<dyn Session>::rows(session, &Query { sql, ..probe.clone() }).await?.concat().iter().map(shape).collect())
}

fn nearest(column: &Column) -> Shape {
    let type_name = TypeName::of_column(column.column_type).unwrap_or(TypeName::TEXT);
    Shape { sql_type: type_name.as_str().into(), ..Shape::default() }
}

/// The rows are materialised, so that a correlated subquery casts them only once.
fn subquery(input: &Input, first_parameter: usize) -> String {
    let read = |(index, (column, Shape { sql_type, collation, .. })): (usize, (&Column, Shape))| {
        let collate = if collation.is_empty() { "" } else { " COLLATE " };
        format!(
            "CAST({} AS {sql_type}){collate}{collation} AS {}",
            slot(index),
            Engine::Postgres.quote(&column.spelling)
        )
    };
    let reads = Vec::from_iter(input.columns_on(Engine::Postgres, nearest).into_iter().enumerate().map(read));
    let arrays = Vec::from_iter((first_parameter..).take(reads.len()).map(|number| format!("${number}::text[]")));
    format!(
        "WITH shardwright_given AS MATERIALIZED (SELECT {} FROM unnest({}) AS given ({})) SELECT * FROM shardwright_given",
        reads.join(", "),
        arrays.join(", "),
        slots(reads.len())
    )
}

/// Spells a query with its inputs, whose parameters follow its own.
pub fn spelt(query: &Query) -> String {
    let mut next = query.arguments.len() + 1;
    let subqueries = query.inputs.iter().map(|(_, input)| {
        next += input.shapes.len();
        subquery(input, next - input.shapes.len())
    });
    with_subqueries(&query.sql, subqueries)
}

/// The values of those parameters.
pub fn arrays(query: &Query) -> impl Iterator<Item = Vec<Option<String>>> {
    query.inputs.iter().flat_map(|(_, input)| {
        let (rows, cell) = (input.rows(), |value: &Value| (!matches!(value, Value::Null)).then(|| input_text(value)));
        (0..input.shapes.len()).map(move |column| rows.iter().map(|row| row.get(column).and_then(cell)).collect())
    })
}

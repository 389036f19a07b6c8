//! Gives PostgreSQL other shards' rows, as one JSON parameter.

use super::connection::Postgres;
use crate::engine::input_text;
use crate::error::Result;
use crate::shards::connections::Session;
use crate::shards::data::{Argument, Query, ROWS, Shape, json_rows, slot, slots, text};
use crate::value::Value;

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

pub fn over_rows(query: &Query, shapes: &[Shape], rows: Vec<Vec<Value>>) -> Query {
    let cell = |value: &Value| (!matches!(value, Value::Null)).then(|| input_text(value));
    let json = json_rows(rows, cell);
    let column = |(index, Shape { sql_type, collation, .. }): (usize, &Shape)| {
        let collate = if collation.is_empty() { "" } else { " COLLATE " };
        format!("CAST(r ->> {index} AS {sql_type}){collate}{collation}")
    };
    let columns = shapes.iter().enumerate().map(column).collect::<Vec<_>>().join(", ");
    let mut query = query.clone();
    query.arguments.push(Argument::text(json));
    query.sql = format!(
        "WITH {ROWS} ({}) AS MATERIALIZED (SELECT {columns} FROM jsonb_array_elements(${}::text::jsonb) r) {}",
        slots(shapes.len()),
        query.arguments.len(),
        query.sql
    );
    query
}

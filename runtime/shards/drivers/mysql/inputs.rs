//! Gives MySQL other shards' rows, through `JSON_TABLE`. That needs MariaDB 10.6 or MySQL 8.0.

use super::connection::MySql;
use super::errors::classify;
use super::values;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::connections::Session;
use crate::shards::data::{
    Argument, Column as TableColumn, Query, ROWS, Shape, json_rows, number, slot, slots, text, with_subqueries,
};
use crate::value::{ColumnType, Value};
use sqlx::{AssertSqlSafe, Column, Row, TypeInfo};
use std::borrow::Cow;

/// Longer text is a LONGTEXT, which the server groups on disk.
const MAX_VARCHAR: usize = 1024;
/// Any packet limit allows this much.
const SMALL_PACKET: usize = 512 << 10;

pub async fn shapes(session: &mut MySql, probe: &Query, width: usize) -> Result<Vec<Shape>> {
    let probe = &*spelt(session, probe).await?;
    let one_row = |columns: &str| {
        let named = format!("WITH {ROWS} ({}) AS ({})", slots(width), probe.sql);
        format!("{named} SELECT {columns} FROM (SELECT 1) one LEFT JOIN {ROWS} ON false")
    };
    // The query must run, since a parameter has no type until it has a value.
    let typed = sqlx::query_with(AssertSqlSafe(one_row(&slots(width))), values::bind(&probe.arguments)?);
    let row = typed.persistent(false).fetch_one(&mut session.connection).await.map_err(classify)?;
    let types: Vec<_> = row.columns().iter().map(|column| column.type_info().name().to_owned()).collect();
    // The driver does not tell a type's digits after the point, but a value's text shows them.
    let describe = |(index, name): (usize, &String)| {
        let sample = match name.as_str() {
            "DECIMAL" => "0",
            "DATETIME" | "TIMESTAMP" => "TIMESTAMP '2000-01-01 00:00:00'",
            "TIME" => "TIME '00:00:00'",
            "GEOMETRY" => return "NULL, NULL, NULL".into(),
            _ => "NULL",
        };
        format!("CHARSET({0}), COLLATION({0}), CAST(COALESCE({0}, {sample}) AS CHAR)", slot(index))
    };
    let sql = one_row(&types.iter().enumerate().map(describe).collect::<Vec<_>>().join(", "));
    let found = <dyn Session>::rows(session, &Query { sql, ..probe.clone() }).await?.concat();
    let shape = |(name, found): (String, &[Value])| {
        let scale = text(found, 2).split_once('.').map_or(0, |(_, fraction)| fraction.len());
        let sql_type = match name.split(' ').next().unwrap_or_default() {
            "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "BIGINT" if name.ends_with("UNSIGNED") => &name,
            "BOOLEAN" | "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "BIGINT" | "YEAR" => "BIGINT",
            "BIT" => "BIGINT UNSIGNED",
            "TIMESTAMP" => "DATETIME",
            plain @ ("DECIMAL" | "FLOAT" | "DOUBLE" | "DATE" | "DATETIME" | "TIME" | "JSON" | "GEOMETRY") => plain,
            _ if text(found, 0) == "binary" => "BINARY",
            _ => {
                let collation = format!("CHARACTER SET {} COLLATE {}", text(found, 0), text(found, 1));
                return Shape {
                    sql_type: "TEXT".into(),
                    collation,
                    is_enumerated: name == "ENUM" || name == "SET",
                    scale: 0,
                };
            }
        };
        Shape { sql_type: sql_type.into(), scale, ..Shape::default() }
    };
    Ok(types.into_iter().zip(found.chunks(3)).map(shape).collect())
}

fn cell(value: &Value) -> Option<String> {
    match value {
        Value::Bool(flag) => Some(u8::from(*flag).to_string()),
        Value::Int(number) => Some(number.to_string()),
        Value::Float(float) => Some(format!("{float:?}")),
        Value::Decimal(text) | Value::Text(text) => Some(text.clone()),
        Value::Bytes(bytes) => Some(hex::encode(bytes)),
        Value::Json(json) => Some(json.get().into()),
        other => other.canonical_text(),
    }
}

/// A column of the JSON table, wide enough for `values`, and the expression that reads it.
fn column<'a>(index: usize, shape: &Shape, values: impl Iterator<Item = &'a Value>) -> (String, String) {
    let (mut length, mut scale, name) = (16, shape.scale, slot(index));
    for text in values.filter_map(cell) {
        length = length.max(text.len().next_power_of_two());
        scale = scale.max(text.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len()));
    }
    let text = if length > MAX_VARCHAR { "LONGTEXT".into() } else { format!("VARCHAR({length})") };
    let (sql_type, read) = match shape.sql_type.as_str() {
        "DECIMAL" => (format!("DECIMAL({}, {scale})", (length + scale).min(65)), name.clone()),
        time @ ("DATETIME" | "TIME") => (format!("{time}({})", scale.min(6)), name.clone()),
        "BINARY" => (text, format!("UNHEX({name})")),
        // A geometry is its reference system's number in four bytes, the lowest first, and then its WKB.
        "GEOMETRY" => (
            text,
            format!("ST_GeomFromWKB(UNHEX(SUBSTR({name}, 9)), CONV(HEX(REVERSE(UNHEX(LEFT({name}, 8)))), 16, 10))"),
        ),
        "JSON" => (text, format!("CAST({name} AS JSON)")),
        "JSON TEXT" => (format!("{text} {}", shape.collation), format!("JSON_EXTRACT({name}, '$')")),
        own @ ("UUID" | "INET4" | "INET6") => (text, format!("CAST({name} AS {own})")),
        "TEXT" => (format!("{text} {}", shape.collation), name.clone()),
        other => (other.into(), name.clone()),
    };
    (format!("{name} {sql_type} PATH '$[{index}]' ERROR ON ERROR"), read)
}

fn nearest(column: &TableColumn) -> Shape {
    let (sql_type, scale) = match column.column_type {
        ColumnType::Bool | ColumnType::Int { .. } => ("BIGINT", 0),
        ColumnType::Decimal(size) => ("DECIMAL", size.map_or(0, |(_, scale)| scale.clamp(0, 30) as usize)),
        ColumnType::Float { .. } => ("DOUBLE", 0),
        ColumnType::Bytes => ("BINARY", 0),
        ColumnType::Date => ("DATE", 0),
        ColumnType::Time(_) => ("TIME", 0),
        ColumnType::Timestamp(..) => ("DATETIME", 0),
        ColumnType::Text(_) | ColumnType::Uuid | ColumnType::Json | ColumnType::Other => ("TEXT", 0),
    };
    Shape { sql_type: sql_type.into(), scale, ..Shape::default() }
}

/// Gives a query that has its inputs in its text and its arguments.
pub async fn spelt<'a>(session: &mut MySql, query: &'a Query) -> Result<Cow<'a, Query>> {
    if query.inputs.is_empty() {
        return Ok(Cow::Borrowed(query));
    }
    let (mut arguments, mut subqueries, mut bytes) = (query.arguments.clone(), Vec::new(), 0);
    for (earlier, (position, input)) in query.inputs.iter().enumerate() {
        let (rows, shaped) = (input.rows(), input.columns_on(Engine::MySql, nearest));
        let is_no_date = |((_, shape), value): (&(_, Shape), &Value)| {
            shape.sql_type.starts_with("DATE") && matches!(value, Value::Text(_))
        };
        if rows.iter().any(|row| shaped.iter().zip(row).any(is_no_date)) {
            return Err(Code::Unsupported.error("a date such as 0000-00-00 cannot be merged over several shards"));
        }
        let describe = |(index, (own, shape)): (usize, &(&TableColumn, Shape))| {
            let (declared, read) = column(index, shape, rows.iter().filter_map(|row| row.get(index)));
            (declared, format!("{read} AS {}", Engine::MySql.quote(&own.spelling)))
        };
        let (columns, reads): (Vec<_>, Vec<_>) = shaped.iter().enumerate().map(describe).unzip();
        // The LIMIT makes the server store the rows, and index them for a join.
        subqueries.push(format!(
            "SELECT {} FROM JSON_TABLE(?, '$[*]' COLUMNS ({})) given LIMIT {}",
            reads.join(", "),
            columns.join(", "),
            i64::MAX
        ));
        let json = json_rows(&rows, cell);
        bytes += json.len();
        arguments.insert(position + earlier, Argument::text(json));
    }
    if bytes > SMALL_PACKET {
        let most = number(&Box::pin(session.own("SELECT @@max_allowed_packet", &[])).await?.concat(), 0) as usize;
        let others: usize = query.arguments.iter().map(|argument| argument.param.to_json().len()).sum();
        if bytes + others + SMALL_PACKET > most {
            return Err(Code::ResultTooLarge.error(format!(
                "the rows from other shards exceed the server's max_allowed_packet ({most}); narrow the query, or raise that"
            )));
        }
    }
    Ok(Cow::Owned(Query {
        sql: with_subqueries(&query.sql, subqueries),
        arguments,
        inputs: Vec::new(),
        ..query.clone()
    }))
}

//! Values to and from SQLite's five storage classes.

use super::errors::classify;
use super::redo::Cell;
use crate::error::{Code, Result};
use crate::shards::data::{Argument, Query, ResultColumn};
use crate::value::{ColumnType, Param, TypeName, Value, exact_number, time};
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use sqlx::sqlite::{SqliteArguments, SqliteConnection, SqliteRow};
use sqlx::{Row, TypeInfo, ValueRef};

/// A number as SQLite would keep it, if that loses nothing.
fn number_cell(text: &str) -> Option<Cell> {
    let number = exact_number(text)?;
    if let Some(integer) = number.to_i64().filter(|_| number.is_integer()) {
        return Some(Cell::Integer(integer));
    }
    let float: f64 = text.parse().ok()?;
    (exact_number(&float.to_string())? == number).then_some(Cell::Real(float))
}

pub fn cell_of(value: &Value) -> Result<Cell> {
    let cell = match value {
        Value::Null => Some(Cell::Null),
        Value::Bool(flag) => Some(Cell::Integer((*flag).into())),
        Value::Int(number) => (*number).try_into().ok().map(Cell::Integer),
        Value::Float(float) => (!float.is_nan()).then_some(Cell::Real(*float)),
        Value::Decimal(text) => number_cell(text),
        Value::Text(text) => Some(Cell::Text(text.clone())),
        Value::Bytes(bytes) => Some(Cell::Blob(bytes.clone())),
        // A JSON column's affinity turns a bare number into a float.
        Value::Json(json) if exact_number(json.get()).is_some() && number_cell(json.get()).is_none() => None,
        Value::Json(json) => Some(Cell::Text(json.get().into())),
        other => other.canonical_text().map(Cell::Text),
    };
    let advice = "its numbers are 64-bit integers and floats; only a TEXT column keeps more digits";
    cell.ok_or_else(|| Code::InvalidValue.error(format!("SQLite cannot hold {} exactly: {advice}", value.to_param())))
}

pub fn bind(arguments: &[Argument]) -> Result<SqliteArguments> {
    let cell = |argument: &Argument| cell_of(&argument.column.coerce(&argument.param)?);
    let cells = arguments.iter().map(|argument| cell(argument).map_err(|error| argument.blame(error)));
    Cell::bind(cells.collect::<Result<Vec<_>>>()?)
}

pub fn read_cell(row: &SqliteRow, index: usize) -> Result<Cell> {
    let raw = row.try_get_raw(index).map_err(classify)?;
    match raw.type_info().name() {
        _ if raw.is_null() => Ok(Cell::Null),
        "INTEGER" => row.try_get_unchecked(index).map(Cell::Integer),
        "REAL" => row.try_get_unchecked(index).map(Cell::Real),
        "TEXT" => row.try_get_unchecked(index).map(Cell::Text),
        _ => row.try_get_unchecked(index).map(Cell::Blob),
    }
    .map_err(classify)
}

/// Gives a decimal its column's scale. That also takes off the error that float arithmetic leaves
/// far behind the last digit, but never a digit that was stored on purpose.
fn decimal(shortest: String, size: Option<(i64, i64)>) -> Value {
    let scaled = size.zip(exact_number(&shortest)).and_then(|((_, scale), number)| {
        let scale = scale.clamp(0, 1000);
        let scaled = number.with_scale_round(scale, RoundingMode::HalfEven);
        ((&scaled - number).abs() < BigDecimal::new(1.into(), scale + 3)).then(|| scaled.to_plain_string())
    });
    Value::Decimal(scaled.unwrap_or(shortest))
}

pub fn describe(query: &Query, column: &sqlx::sqlite::SqliteColumn) -> ResultColumn {
    let declared = query.declared(column).unwrap_or(ColumnType::Other);
    ResultColumn { name: sqlx::Column::name(column).into(), declared, type_name: TypeName::of_column(declared) }
}

pub fn decode(query: &Query, row: &SqliteRow, index: usize) -> Result<Value> {
    let declared = query.declared(row.column(index)).unwrap_or(ColumnType::Other);
    Ok(match (read_cell(row, index)?, declared) {
        (Cell::Null, _) => Value::Null,
        (Cell::Integer(flag @ (0 | 1)), ColumnType::Bool) => Value::Bool(flag == 1),
        (Cell::Integer(number), ColumnType::Decimal(size)) => decimal(number.to_string(), size),
        (Cell::Real(float), ColumnType::Decimal(size)) if float.is_finite() => decimal(float.to_string(), size),

        (Cell::Text(text), ColumnType::Timestamp(_, zone)) => {
            time::parse_timestamp(&text).map_or(Value::Text(text), |instant| Value::Timestamp(instant, zone))
        }
        (Cell::Text(text), ColumnType::Date | ColumnType::Time(_)) => {
            let is_canonical = |value: &Value| value.canonical_text().as_ref() == Some(&text);
            declared.coerce(&Param::text(&text)).ok().filter(is_canonical).unwrap_or(Value::Text(text))
        }
        (Cell::Text(text), ColumnType::Json) => Value::from_json_text(&text),
        (Cell::Integer(number), _) => Value::Int(number.into()),
        (Cell::Real(float), _) => Value::Float(float),
        (Cell::Text(text), _) => Value::Text(text),
        (Cell::Blob(bytes), _) => Value::Bytes(bytes),
    })
}

/// Runs one of the runtime's own queries that gives a single integer.
pub(super) async fn integer(connection: &mut SqliteConnection, sql: &'static str) -> Result<i64> {
    sqlx::query_scalar(sql).fetch_one(connection).await.map_err(classify)
}

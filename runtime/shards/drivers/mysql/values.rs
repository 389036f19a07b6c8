//! Values to and from MySQL's binary protocol.

use super::errors::classify;
use crate::error::{Code, Result};
use crate::shards::data::{Argument, Query, ResultColumn};
use crate::value::TypeName;
use crate::value::Zone;
use crate::value::{ColumnType, Value, exact_number, time};
use chrono::{NaiveDate, TimeDelta};
use sqlx::mysql::{MySqlArguments, MySqlRow};
use sqlx::{Arguments, Column, Decode, MySql, Row, Type, TypeInfo};

/// Says `false` if MySQL cannot hold the value.
fn add(bound: &mut MySqlArguments, value: &Value) -> bool {
    let added = match value {
        Value::Null => Some(bound.add(None::<&str>)),
        Value::Bool(flag) => Some(bound.add(flag)),
        Value::Int(number) => match i64::try_from(*number) {
            Ok(signed) => Some(bound.add(signed)),
            Err(_) => u64::try_from(*number).ok().map(|unsigned| bound.add(unsigned)),
        },
        Value::Float(float) if float.is_finite() => Some(bound.add(float)),
        // A decimal that was bound as a string would become a float in arithmetic.
        Value::Decimal(text) => {
            let fits = |number: &bigdecimal::BigDecimal| text.len() <= 67 && number.fractional_digit_count() <= 38;
            exact_number(text).filter(fits).map(|number| bound.add(number))
        }
        Value::Text(text) => Some(bound.add(text)),
        Value::Bytes(bytes) => Some(bound.add(bytes)),
        Value::Json(json) => Some(bound.add(json.get())),
        other => other.canonical_text().map(|text| bound.add(text)),
    };
    matches!(added, Some(Ok(())))
}

pub fn bind(arguments: &[Argument]) -> Result<MySqlArguments> {
    let mut bound = MySqlArguments::default();
    for argument in arguments {
        if !add(&mut bound, &argument.column.coerce(&argument.param).map_err(|error| argument.blame(error))?) {
            return Err(argument.blame(Code::InvalidValue.error(format!("MySQL cannot hold {}", argument.param))));
        }
    }
    Ok(bound)
}

pub fn bind_values(values: &[Value]) -> Result<MySqlArguments> {
    let mut bound = MySqlArguments::default();
    match values.iter().find(|value| !add(&mut bound, value)) {
        Some(unfit) => Err(Code::InvalidValue.error(format!("MySQL cannot hold {}", unfit.to_param()))),
        None => Ok(bound),
    }
}

pub fn describe(query: &Query, column: &sqlx::mysql::MySqlColumn) -> ResultColumn {
    let (described, declared) = (column.type_info(), query.declared(column).unwrap_or(ColumnType::Other));
    let (name, is_text) = (described.name(), <str as Type<MySql>>::compatible(described));
    let declared = if name == "BOOLEAN" { ColumnType::Bool } else { declared };
    let type_name = match name {
        _ if matches!(declared, ColumnType::Bool | ColumnType::Json | ColumnType::Uuid) => {
            TypeName::of_column(declared)
        }
        "YEAR" => Some(TypeName::new("smallint")),
        "BIT" => Some(TypeName::new("numeric")),
        "FLOAT" => Some(TypeName::new("real")),
        "TIMESTAMP" => TypeName::of_column(ColumnType::Timestamp(6, Zone::Utc)),
        // The driver names the type of a text column with a `_bin` collation as if it were binary.
        "CHAR" | "BINARY" if is_text => Some(TypeName::new("character")),
        "VARCHAR" | "VARBINARY" if is_text => Some(TypeName::new("character varying")),
        _ if is_text => Some(TypeName::TEXT),
        _ => TypeName::of_column(ColumnType::parse(name)),
    };
    ResultColumn { name: column.name().into(), declared, type_name }
}

pub fn decode(query: &Query, row: &MySqlRow, index: usize) -> Result<Value> {
    // The raw value is read, because decoding into an `Option` would turn a zero date into NULL.
    let raw = row.try_get_raw(index).map_err(classify)?;
    let Ok(bytes) = <&[u8] as Decode<MySql>>::decode(raw) else { return Ok(Value::Null) };
    let column = row.column(index);
    let name = column.type_info().name();
    let text = || str::from_utf8(bytes).ok();
    let value = match name.split(' ').next().unwrap_or_default() {
        // A BOOLEAN is a TINYINT, and may hold other numbers.
        "BOOLEAN" if matches!(bytes, [0 | 1]) => Some(Value::Bool(bytes == [1])),
        "BIGINT"
            if query.read_as.is_some()
                && query.declared(column) == Some(ColumnType::Bool)
                && matches!(bytes, [0 | 1, 0, 0, 0, 0, 0, 0, 0]) =>
        {
            Some(Value::Bool(bytes[0] == 1))
        }
        "BOOLEAN" | "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "BIGINT" | "YEAR" => {
            let negative =
                !name.ends_with("UNSIGNED") && name != "YEAR" && bytes.last().is_some_and(|top| *top >= 0x80);
            Some(Value::Int(bytes.iter().rfold(-i128::from(negative), |number, byte| number << 8 | i128::from(*byte))))
        }
        // MariaDB sends a computed BIT, such as a maximum, as its digits.
        "BIT"
            if column.origin().table_column().is_none()
                && let Some(number) = text().and_then(|digits| digits.parse().ok()) =>
        {
            Some(Value::Int(number))
        }
        "BIT" => Some(Value::Int(bytes.iter().fold(0, |number, byte| number << 8 | i128::from(*byte)))),
        "FLOAT" => bytes.try_into().ok().map(|bytes| Value::from_f32(f32::from_le_bytes(bytes))),
        "DOUBLE" => bytes.try_into().ok().map(|bytes| Value::Float(f64::from_le_bytes(bytes))),
        "DECIMAL" => text().map(|text| Value::Decimal(text.into())),
        "DATE" | "DATETIME" | "TIMESTAMP" => Some(date_and_time(bytes, name)),
        "TIME" => Some(duration(bytes)),
        "JSON" => text().map(Value::from_json_text),
        _ if query.declared(column) == Some(ColumnType::Json) => text().map(Value::from_json_text),
        // The driver names the type of a text column with a `_bin` collation as if it were binary.
        _ if name == "SET" || <str as Type<MySql>>::compatible(column.type_info()) => {
            text().map(|text| Value::Text(text.into()))
        }
        _ => Some(Value::Bytes(bytes.into())),
    };
    value.ok_or_else(|| Code::Unsupported.error(format!("this value of type {name} cannot be returned")))
}

/// A date or time is its length and then its fields, of which trailing zeros are left out.
fn fields<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes.get(index + 1).copied().unwrap_or(0))
}

fn micros_of([hour, minute, second, micros @ ..]: [u8; 7]) -> i64 {
    let seconds = (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second);
    seconds * time::SECOND + i64::from(u32::from_le_bytes(micros))
}

fn date_and_time(bytes: &[u8], type_name: &str) -> Value {
    let (date_only, zone) = (type_name == "DATE", if type_name == "TIMESTAMP" { Zone::Utc } else { Zone::None });
    let [low, high, month, day, clock @ ..] = fields::<11>(bytes);
    let (year, micros) = (u16::from_le_bytes([low, high]), micros_of(clock));
    match NaiveDate::from_ymd_opt(year.into(), month.into(), day.into()) {
        Some(date) if date_only => Value::Date(date),
        Some(date) => Value::Timestamp(date.and_time(chrono::NaiveTime::MIN) + TimeDelta::microseconds(micros), zone),
        // MySQL can hold invalid dates such as 0000-00-00, which become text.
        None if date_only => Value::Text(format!("{year:04}-{month:02}-{day:02}")),
        None => Value::Text(format!("{year:04}-{month:02}-{day:02} {}", time::format_time(micros))),
    }
}

fn duration(bytes: &[u8]) -> Value {
    let [negative, a, b, _, _, clock @ ..] = fields::<12>(bytes);
    let micros = i64::from(u16::from_le_bytes([a, b])) * 86_400 * time::SECOND + micros_of(clock);
    Value::Time(if negative == 1 { -micros } else { micros })
}

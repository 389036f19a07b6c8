//! PostgreSQL's binary formats. sqlx picks a format by the Rust type; here the server's description picks it.

use super::binary::{EPOCH_DAYS, EPOCH_MICROS, take};
use super::errors::classify;
use super::{numeric, rare_types};
use crate::error::{Code, Error, Result};
use crate::shards::data::{MAX_DIMENSIONS, Query, ResultColumn};
use crate::value::TypeName;
use crate::value::Zone;
use crate::value::{ColumnType, Param, Value};
use chrono::{DateTime, NaiveDate};
use sqlx::encode::IsNull;
use sqlx::postgres::{PgArgumentBuffer, PgRow, PgTypeInfo, PgTypeKind, types::Oid};
use sqlx::{Column, Postgres, Row, TypeInfo, ValueRef};

const JSONB: u32 = 3802;
const VOID: u32 = 2278;

pub fn oid(described: &PgTypeInfo) -> u32 {
    described.oid().map_or(0, |oid| oid.0)
}

pub fn column_type(described: &PgTypeInfo) -> Option<ColumnType> {
    Some(match oid(described) {
        16 => ColumnType::Bool,
        17 => ColumnType::Bytes,
        20 => ColumnType::BIGINT,
        21 => ColumnType::Int { bits: 16, signed: true },
        23 => ColumnType::Int { bits: 32, signed: true },
        26 => ColumnType::Int { bits: 32, signed: false },
        // "char", name, text, xml, unknown, bpchar, varchar
        18 | 19 | 25 | 142 | 705 | 1042 | 1043 => ColumnType::Text(None),
        114 | JSONB => ColumnType::Json,
        700 => ColumnType::Float { single: true },
        701 => ColumnType::Float { single: false },
        1082 => ColumnType::Date,
        1083 => ColumnType::Time(6),
        1114 => ColumnType::TIMESTAMP,
        1184 => ColumnType::Timestamp(6, Zone::Utc),
        1700 => ColumnType::Decimal(None),
        2950 => ColumnType::Uuid,
        _ if matches!(described.kind(), PgTypeKind::Enum(_)) || described.name() == "citext" => ColumnType::Text(None),
        _ => return None,
    })
}

fn type_name(described: &PgTypeInfo) -> TypeName {
    const FIRST_USER_OID: u32 = 16_384;
    TypeName::new(match (oid(described), described.kind()) {
        (_, PgTypeKind::Array(element)) => return TypeName::new(format!("{}[]", type_name(element).as_str())),
        (18, _) => "\"char\"",
        (25, _) => "text",
        (1042, _) => "character",
        (1043, _) => "character varying",
        (1266, _) => "time with time zone",
        (1562, _) => "bit varying",
        (16 | 17 | 20 | 21 | 23 | 700 | 701 | 1082 | 1083 | 1114 | 1184 | 1700, _)
            if let Some(name) = column_type(described).and_then(TypeName::of_column) =>
        {
            return name;
        }
        (..FIRST_USER_OID, _) => return TypeName::new(described.name().to_lowercase()),
        _ => return TypeName::new(described.name().to_owned()),
    })
}

pub fn describe(query: &Query, column: &sqlx::postgres::PgColumn) -> ResultColumn {
    let declared = query.declared(column).unwrap_or(ColumnType::Other);
    ResultColumn { name: column.name().into(), declared, type_name: Some(type_name(column.type_info())) }
}

fn without_domain(mut described: &PgTypeInfo) -> &PgTypeInfo {
    while let PgTypeKind::Domain(base) = described.kind() {
        described = base;
    }
    described
}

pub struct Encoded {
    described: PgTypeInfo,
    bytes: Option<Vec<u8>>,
}

impl sqlx::Type<Postgres> for Encoded {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(0))
    }
}

impl sqlx::Encode<'_, Postgres> for Encoded {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, sqlx::error::BoxDynError> {
        Ok(self.bytes.as_ref().map_or(IsNull::Yes, |bytes| {
            buffer.extend_from_slice(bytes);
            IsNull::No
        }))
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(self.described.clone())
    }
}

pub fn encode(param: &Param, described: &PgTypeInfo) -> Result<Encoded> {
    Ok(Encoded { bytes: to_bytes(param, described)?, described: described.clone() })
}

fn to_bytes(param: &Param, described: &PgTypeInfo) -> Result<Option<Vec<u8>>> {
    let described = without_domain(described);
    let column = match (param, described.kind(), column_type(described)) {
        (Param::Null, ..) => return Ok(None),
        (_, PgTypeKind::Array(element), _) => return encode_array(param, element).map(Some),
        (_, _, Some(column)) => column,
        (_, _, None) => return rare_types::encode(param, oid(described), described.name()).map(Some),
    };
    if let Param::Text(text) = param
        && let Some(positive) = ["-infinity", "infinity"].iter().position(|name| **name == **text)
    {
        match column {
            ColumnType::Date => return Ok(Some([i32::MIN, i32::MAX][positive].to_be_bytes().into())),
            ColumnType::Timestamp(..) => return Ok(Some([i64::MIN, i64::MAX][positive].to_be_bytes().into())),
            _ => {}
        }
    }
    Ok(Some(match (column.coerce(param)?, column) {
        (Value::Bool(flag), _) => vec![flag.into()],
        (Value::Int(number), ColumnType::Int { bits, .. }) => number.to_be_bytes()[16 - usize::from(bits) / 8..].into(),
        (Value::Float(float), ColumnType::Float { single: true }) => (float as f32).to_be_bytes().into(),
        (Value::Float(float), _) => float.to_be_bytes().into(),
        (Value::Decimal(text), _) => {
            numeric::encode(&text).ok_or_else(|| Code::InvalidValue.error(format!("{param} has too many digits")))?
        }
        (Value::Text(text), _) if text.contains('\0') => {
            return Err(Code::InvalidValue.error("PostgreSQL's text cannot hold a NUL character"));
        }
        (Value::Text(text), _) => text.into(),
        (Value::Bytes(bytes), _) => bytes,
        (Value::Uuid(uuid), _) => uuid.into_bytes().into(),
        (Value::Date(date), _) => (date.to_epoch_days() - EPOCH_DAYS).to_be_bytes().into(),
        (Value::Time(micros), _) => micros.to_be_bytes().into(),
        (Value::Timestamp(instant, _), _) => (instant.and_utc().timestamp_micros() - EPOCH_MICROS).to_be_bytes().into(),
        (Value::Json(json), _) if oid(described) == JSONB => [b"\x01", json.get().as_bytes()].concat(),
        (Value::Json(json), _) => json.get().into(),
        _ => return Err(Code::Internal.error(format!("{param} was read as another type than {column}"))),
    }))
}

fn encode_array(param: &Param, element: &PgTypeInfo) -> Result<Vec<u8>> {
    let unfit = || Code::InvalidValue.error(format!("{param} is not an array, or its rows differ in length"));
    let mut items = param.elements().ok_or_else(unfit)?;
    let mut lengths = vec![items.len()];
    // The elements of a json[] may be arrays themselves.
    let may_nest = column_type(without_domain(element)) != Some(ColumnType::Json);
    while may_nest
        && lengths.len() < MAX_DIMENSIONS
        && let Some(first) = items.first().and_then(Param::elements)
    {
        let rows = items.iter().map(|row| row.elements().filter(|row| row.len() == first.len()));
        items = rows.collect::<Option<Vec<_>>>().ok_or_else(unfit)?.concat();
        lengths.push(first.len());
    }
    if items.is_empty() {
        lengths.clear();
    }
    let mut header = vec![lengths.len() as u32, items.contains(&Param::Null).into(), oid(element)];
    header.extend(lengths.iter().flat_map(|length| [*length as u32, 1]));
    let mut bytes: Vec<u8> = header.into_iter().flat_map(u32::to_be_bytes).collect();
    for item in &items {
        let item = to_bytes(item, element)?;
        bytes.extend(item.as_ref().map_or(-1, |item| item.len() as i32).to_be_bytes());
        bytes.extend(item.unwrap_or_default());
    }
    Ok(bytes)
}

pub fn decode_cell(row: &PgRow, index: usize) -> Result<Value> {
    let raw = row.try_get_raw(index).map_err(classify)?;
    let described = row.column(index).type_info();
    match raw.as_bytes() {
        _ if raw.is_null() => Ok(Value::Null),
        bytes => bytes.ok().and_then(|bytes| decode(bytes, described)).ok_or_else(|| unreadable(described)),
    }
}

/// With `is_verbatim`, nothing of the value may be lost, as an array's first index and the spaces around JSON would be.
pub fn can_decode(described: &PgTypeInfo, is_verbatim: bool) -> bool {
    let described = without_domain(described);
    match (column_type(described), described.kind()) {
        (Some(column), _) => !is_verbatim || column != ColumnType::Json,
        (None, PgTypeKind::Array(element)) => !is_verbatim && can_decode(element, false),
        (None, _) => oid(described) == VOID || rare_types::ALL.contains(&oid(described)),
    }
}

fn unreadable(described: &PgTypeInfo) -> Error {
    Code::Unsupported.error(format!("this value of type {} cannot be returned; cast it to text", described.name()))
}

fn infinity(positive: bool) -> Value {
    Value::Text(if positive { "infinity" } else { "-infinity" }.into())
}

fn decode(mut bytes: &[u8], described: &PgTypeInfo) -> Option<Value> {
    let described = without_domain(described);
    let Some(column) = column_type(described) else {
        return match described.kind() {
            PgTypeKind::Array(element) => decode_array(bytes, element),
            _ if oid(described) == VOID => Some(Value::Null),
            _ => rare_types::decode(bytes, oid(described)),
        };
    };
    let rest = &mut bytes;
    Some(match column {
        ColumnType::Bool => Value::Bool(take(rest)? != [0]),
        ColumnType::Int { bits: 16, .. } => Value::Int(i16::from_be_bytes(take(rest)?).into()),
        ColumnType::Int { bits: 32, signed: true } => Value::Int(i32::from_be_bytes(take(rest)?).into()),
        ColumnType::Int { bits: 32, signed: false } => Value::Int(u32::from_be_bytes(take(rest)?).into()),
        ColumnType::Int { .. } => Value::Int(i64::from_be_bytes(take(rest)?).into()),
        ColumnType::Float { single: true } => Value::from_f32(f32::from_be_bytes(take(rest)?)),
        ColumnType::Float { single: false } => Value::Float(f64::from_be_bytes(take(rest)?)),
        ColumnType::Decimal(_) => Value::Decimal(numeric::decode(bytes)?),
        ColumnType::Text(_) | ColumnType::Other => Value::Text(str::from_utf8(bytes).ok()?.into()),
        ColumnType::Bytes => Value::Bytes(bytes.into()),
        ColumnType::Uuid => Value::Uuid(uuid::Uuid::from_bytes(take(rest)?)),
        ColumnType::Date => match i32::from_be_bytes(take(rest)?) {
            days @ (i32::MIN | i32::MAX) => infinity(days > 0),
            days => Value::Date(NaiveDate::from_epoch_days(days.checked_add(EPOCH_DAYS)?)?),
        },
        ColumnType::Time(_) => Value::Time(i64::from_be_bytes(take(rest)?)),
        ColumnType::Timestamp(_, zone) => match i64::from_be_bytes(take(rest)?) {
            micros @ (i64::MIN | i64::MAX) => infinity(micros > 0),
            micros => {
                Value::Timestamp(DateTime::from_timestamp_micros(micros.checked_add(EPOCH_MICROS)?)?.naive_utc(), zone)
            }
        },
        ColumnType::Json => {
            Value::from_json_text(str::from_utf8(bytes.get(usize::from(oid(described) == JSONB)..)?).ok()?)
        }
    })
}

fn decode_array(mut bytes: &[u8], element: &PgTypeInfo) -> Option<Value> {
    let rest = &mut bytes;
    let dimensions = u32::from_be_bytes(take(rest)?);
    take::<8>(rest)?;
    let length_and_start = |_| Some(u32::from_be_bytes(*take::<8>(rest)?.first_chunk()?) as usize);
    let lengths: Vec<_> = (0..dimensions).map(length_and_start).collect::<Option<_>>()?;
    let mut items = Vec::new();
    while let Some(length) = take(rest).map(i32::from_be_bytes) {
        items.push(match usize::try_from(length) {
            Ok(length) => decode(rest.split_off(..length)?, element)?,
            Err(_) => Value::Null,
        });
    }
    for length in lengths.into_iter().skip(1).rev() {
        items = items.chunks(length.max(1)).map(|row| Value::Array(row.into())).collect();
    }
    Some(Value::Array(items))
}

//! Values on their way in ([`Param`]) and out ([`Value`]), and the column types that give them meaning.

mod coerce;
mod column_type;
mod key;
mod param;
mod per_column;
pub mod time;

pub use coerce::exact_number;
pub use column_type::ColumnType;
pub use key::{Key, KeyKind};
pub use param::Param;
pub use per_column::PerColumn;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{NaiveDate, NaiveDateTime};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    /// Wide enough for signed and unsigned 64-bit columns.
    Int(i128),
    Float(f64),
    /// Plain notation, or PostgreSQL's `NaN` and `Infinity`.
    Decimal(String),
    Text(String),
    Bytes(Vec<u8>),
    Uuid(uuid::Uuid),
    Date(NaiveDate),
    /// Microseconds since midnight. MySQL's can be negative, or longer than a day.
    Time(i64),
    /// In UTC.
    Timestamp(NaiveDateTime),
    Json(Box<RawValue>),
    Array(Vec<Value>),
}

impl Value {
    /// A single-precision float as its shortest digits, so that a stored 0.1 reads as 0.1.
    pub fn from_f32(float: f32) -> Self {
        Self::Float(float.to_string().parse().unwrap_or(float.into()))
    }

    /// JSON as itself, or as text if a lax column let something else in.
    pub fn from_json_text(text: &str) -> Self {
        serde_json::from_str(text).map_or_else(|_| Self::Text(text.to_owned()), Self::Json)
    }

    /// The one spelling that every engine reads alike, for the types that have several.
    pub fn canonical_text(&self) -> Option<String> {
        match self {
            Self::Uuid(uuid) => Some(uuid.to_string()),
            Self::Date(date) => Some(date.to_string()),
            Self::Time(micros) => Some(time::format_time(*micros)),
            Self::Timestamp(instant) => Some(instant.to_string()),
            _ => None,
        }
    }

    /// The parameter that a client would send to store this value again.
    pub fn to_param(&self) -> Param {
        serde_json::to_string(self).ok().and_then(|json| serde_json::from_str(&json).ok()).unwrap_or(Param::Null)
    }

    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Bytes(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    pub fn as_int(&self) -> Option<i128> {
        match self {
            Self::Int(number) => Some(*number),
            Self::Bool(flag) => Some((*flag).into()),
            _ => None,
        }
    }

    /// Roughly the bytes that this value takes in a reply.
    pub fn size(&self) -> usize {
        8 + match self {
            Self::Decimal(text) | Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len() / 3 * 4,
            Self::Json(json) => json.get().len(),
            Self::Array(values) => values.iter().map(Self::size).sum(),
            Self::Uuid(_) | Self::Timestamp(_) => 24,
            _ => 0,
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_unit(),
            Self::Bool(flag) => out.serialize_bool(*flag),
            Self::Int(number) => out.serialize_i128(*number),
            Self::Float(float) if float.is_finite() => out.serialize_f64(*float),
            Self::Float(float) if float.is_nan() => out.serialize_str("NaN"),
            Self::Float(float) => out.serialize_str(if *float > 0.0 { "Infinity" } else { "-Infinity" }),
            Self::Decimal(text) | Self::Text(text) => out.serialize_str(text),
            Self::Bytes(bytes) => out.serialize_str(&BASE64_STANDARD.encode(bytes)),
            Self::Uuid(uuid) => out.collect_str(uuid),
            Self::Date(date) => out.collect_str(date),
            Self::Time(micros) => out.serialize_str(&time::format_time(*micros)),
            Self::Timestamp(instant) => out.collect_str(&format_args!("{}T{}Z", instant.date(), instant.time())),
            Self::Json(json) => json.serialize(out),
            Self::Array(values) => values.serialize(out),
        }
    }
}

//! Values on their way in ([`Param`]) and out ([`Value`]), and the column types that give them meaning.

mod alphabet;
mod coerce;
mod column_type;
#[path = "../../plugins/source/kit/src/fold.rs"]
mod fold;
mod key;
mod param;
mod per_column;
pub mod time;
mod type_name;

pub use alphabet::Alphabet;
pub use coerce::exact_number;
pub use column_type::{ColumnType, Zone};
pub use key::{Key, KeyKind};
pub use param::Param;
pub use per_column::PerColumn;
pub use type_name::TypeName;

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
    Timestamp(NaiveDateTime, Zone),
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
            Self::Timestamp(instant, _) => Some(instant.to_string()),
            _ => None,
        }
    }

    /// The parameter that stores this value again. Only NULL gives NULL: JSON's own `null` stays JSON.
    pub fn to_param(&self) -> Param {
        match self {
            Self::Null => Param::Null,
            Self::Bool(flag) => Param::Bool(*flag),
            Self::Int(number) => Param::Number(number.to_string().into()),
            Self::Float(float) => match serde_json::Number::from_f64(*float) {
                Some(number) => Param::Number(number.to_string().into()),
                None => Param::text(special_float(*float)),
            },
            Self::Decimal(text) | Self::Text(text) => Param::text(text),
            Self::Bytes(bytes) => Param::text(BASE64_STANDARD.encode(bytes)),
            Self::Uuid(uuid) => Param::text(uuid.to_string()),
            Self::Date(date) => Param::text(date.to_string()),
            Self::Time(micros) => Param::text(time::format_time(*micros)),
            Self::Timestamp(instant, _) => Param::text(format!("{}T{}Z", instant.date(), instant.time())),
            Self::Json(json) if json.get() == "null" => Param::Json("null".into()),
            Self::Json(json) => Param::of_json(json.get()),
            Self::Array(values) => {
                let elements = Vec::from_iter(values.iter().map(|value| value.to_param().to_json()));
                Param::Json(format!("[{}]", elements.join(",")).into())
            }
        }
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
            Self::Uuid(_) | Self::Timestamp(..) => 24,
            _ => 0,
        }
    }
}

fn special_float(float: f64) -> &'static str {
    match float {
        f64::INFINITY => "Infinity",
        f64::NEG_INFINITY => "-Infinity",
        _ => "NaN",
    }
}

/// The JSON form of a value, which replies, stored replies, events and plugins all share.
impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_unit(),
            Self::Bool(flag) => out.serialize_bool(*flag),
            Self::Int(number) => out.serialize_i128(*number),
            Self::Float(float) if float.is_finite() => out.serialize_f64(*float),
            Self::Float(float) => out.serialize_str(special_float(*float)),
            Self::Decimal(text) | Self::Text(text) => out.serialize_str(text),
            Self::Bytes(bytes) => out.serialize_str(&BASE64_STANDARD.encode(bytes)),
            Self::Uuid(uuid) => out.collect_str(uuid),
            Self::Date(date) => out.collect_str(date),
            Self::Time(micros) => out.serialize_str(&time::format_time(*micros)),
            Self::Timestamp(instant, _) => out.collect_str(&format_args!("{}T{}Z", instant.date(), instant.time())),
            Self::Json(json) => json.serialize(out),
            Self::Array(values) => values.serialize(out),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_as_a_parameter_is_its_json_form_and_only_null_gives_null() {
        let instant = time::parse_timestamp("2026-01-02 03:04:05.678").unwrap();
        let json = ["null", r#""\ud800""#, r#""text""#, "1e400", r#"{"a":[null]}"#].map(Value::from_json_text);
        let floats = [0.1, -0.0, 1e300, f64::NAN, f64::INFINITY, f64::NEG_INFINITY].map(Value::Float);
        let others = [
            Value::Bool(true),
            Value::Int(u64::MAX.into()),
            Value::Decimal("1.50".into()),
            Value::Text("\"\0".into()),
            Value::Bytes(vec![0, 255]),
            Value::Uuid(uuid::Uuid::max()),
            Value::Date(instant.date()),
            Value::Time(-1),
            Value::Timestamp(instant, Zone::None),
            Value::Timestamp(instant, Zone::Utc),
            Value::Array(vec![Value::Null, Value::Array(vec![Value::Float(f64::NAN)])]),
        ];
        for value in json.iter().chain(&floats).chain(&others) {
            assert_ne!(value.to_param(), Param::Null, "{value:?}");
            assert_eq!(value.to_param().to_json(), serde_json::to_string(value).unwrap());
        }
        for value in &json {
            assert!(matches!(ColumnType::Json.coerce(&value.to_param()), Ok(Value::Json(_))), "{value:?}");
        }
    }

    #[test]
    fn the_two_kinds_of_timestamp_stay_apart() {
        for (declared, zone) in [
            ("timestamp", Zone::None),
            ("timestamp(3) without time zone", Zone::None),
            ("DATETIME(6)", Zone::None),
            ("timestamptz", Zone::Utc),
            ("timestamp(3) with time zone", Zone::Utc),
        ] {
            let read = ColumnType::parse(declared).widened().coerce(&Param::text("2026-01-02"));
            assert!(matches!(read, Ok(Value::Timestamp(_, kept)) if kept == zone), "{declared}");
        }
    }
}

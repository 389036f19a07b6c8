//! Shard keys in canonical form: every spelling of one value gives the same [`Key`].

use super::{ColumnType, Param, Value, Zone, exact_number};
use crate::error::{Code, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use bigdecimal::ToPrimitive;
use chrono::{DateTime, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The cases are those of `value` in the WIT package, which documents them.
#[derive(Clone, Debug, PartialEq)]
pub enum Key {
    Boolean(bool),
    Integer(i64),
    Decimal(String),
    Text(String),
    Bytes(Vec<u8>),
    Uuid(String),
    Date(i32),
    Timestamp(i64),
}

impl Key {
    /// Roughly the memory that a copy takes.
    pub fn size(&self) -> usize {
        let held = match self {
            Self::Decimal(text) | Self::Text(text) | Self::Uuid(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            _ => 0,
        };
        size_of::<Self>() + held
    }

    /// Spells the key alike for all the values that the built-in strategies keep together. This is a stored format.
    pub fn identity(&self) -> String {
        match self {
            Self::Text(text) => Param::text(super::fold::fold(text)).to_json(),
            other => other.to_param().to_json(),
        }
    }

    /// A parameter that gives this key.
    pub fn to_param(&self) -> Param {
        let text =
            |value: Option<Value>| Param::text(value.and_then(|value| value.canonical_text()).unwrap_or_default());
        match self {
            Self::Boolean(flag) => Param::Bool(*flag),
            Self::Integer(number) => Param::Number(number.to_string().into()),
            Self::Decimal(digits) => Param::Number(digits.as_str().into()),
            Self::Text(text) | Self::Uuid(text) => Param::text(text),
            Self::Bytes(bytes) => Param::text(BASE64_STANDARD.encode(bytes)),
            Self::Date(days) => text(NaiveDate::from_epoch_days(*days).map(Value::Date)),
            Self::Timestamp(micros) => {
                text(DateTime::from_timestamp_micros(*micros).map(|at| Value::Timestamp(at.naive_utc(), Zone::None)))
            }
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_param().fmt(f)
    }
}

/// What a key column holds. Widening a column within its kind moves no row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyKind {
    Boolean,
    Number,
    Text,
    Bytes,
    Uuid,
    Date,
    Timestamp,
}

impl KeyKind {
    pub fn of(column: ColumnType) -> Option<Self> {
        Some(match column {
            ColumnType::Bool => Self::Boolean,
            ColumnType::Int { .. } | ColumnType::Decimal(_) => Self::Number,
            ColumnType::Text(_) => Self::Text,
            ColumnType::Bytes => Self::Bytes,
            ColumnType::Uuid => Self::Uuid,
            ColumnType::Date => Self::Date,
            ColumnType::Timestamp(..) => Self::Timestamp,
            ColumnType::Float { .. } | ColumnType::Time(_) | ColumnType::Json | ColumnType::Other => return None,
        })
    }

    pub fn column_type(self) -> ColumnType {
        match self {
            Self::Boolean => ColumnType::Bool,
            Self::Number => ColumnType::Decimal(None),
            Self::Text => ColumnType::Text(None),
            Self::Bytes => ColumnType::Bytes,
            Self::Uuid => ColumnType::Uuid,
            Self::Date => ColumnType::Date,
            Self::Timestamp => ColumnType::TIMESTAMP,
        }
    }

    pub fn example(self) -> Key {
        match self {
            Self::Boolean => Key::Boolean(false),
            Self::Number => Key::Integer(0),
            Self::Text => Key::Text(String::new()),
            Self::Bytes => Key::Bytes(Vec::new()),
            Self::Uuid => Key::Uuid(uuid::Uuid::nil().to_string()),
            Self::Date => Key::Date(0),
            Self::Timestamp => Key::Timestamp(0),
        }
    }

    /// Whether values have several spellings, of which a text column would keep the one it was given.
    pub fn has_canonical_text(self) -> bool {
        matches!(self, Self::Uuid | Self::Date | Self::Timestamp)
    }

    /// Whether every engine and collation puts values in the same order.
    pub fn is_ordered(self) -> bool {
        matches!(self, Self::Number | Self::Date | Self::Timestamp)
    }

    /// `None` for NULL.
    pub fn key(self, param: &Param) -> Result<Option<Key>> {
        if let (Self::Number, Param::Number(text)) = (self, param)
            && let Ok(integer) = text.parse()
        {
            return Ok(Some(Key::Integer(integer)));
        }
        let unfit = || Code::InvalidValue.error(format!("{param} cannot be a shard key"));
        Ok(Some(match self.column_type().coerce(param)? {
            Value::Null => return Ok(None),
            Value::Bool(flag) => Key::Boolean(flag),
            Value::Decimal(text) => {
                let number = exact_number(&text).ok_or_else(unfit)?.normalized();
                let integer = number.to_i64().filter(|_| number.is_integer());
                integer.map_or_else(|| Key::Decimal(number.to_plain_string()), Key::Integer)
            }
            Value::Text(text) => Key::Text(text.trim_end_matches(' ').to_owned()),
            Value::Bytes(bytes) => Key::Bytes(bytes),
            Value::Uuid(uuid) => Key::Uuid(uuid.to_string()),
            Value::Date(date) => Key::Date(date.to_epoch_days()),
            Value::Timestamp(instant, _) => Key::Timestamp(instant.and_utc().timestamp_micros()),
            _ => return Err(unfit()),
        }))
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_value_gives_one_key() {
        for (kind, spellings, expected) in [
            (KeyKind::Number, r#"[700, "700", 700.00, 7e2, "+0700"]"#, Key::Integer(700)),
            (KeyKind::Number, r#"[-0, "0.0", 0e5]"#, Key::Integer(0)),
            (KeyKind::Number, r#"[-1.50, "-15e-1"]"#, Key::Decimal("-1.5".into())),
            (KeyKind::Text, r#"[7, "7", "7  "]"#, Key::Text("7".into())),
            (KeyKind::Date, r#"["1970-01-02", "1970-01-02T00:00:00Z"]"#, Key::Date(1)),
            (KeyKind::Timestamp, r#"["1970-01-01 00:00:01", "1970-01-01T02:00:01+02:00"]"#, Key::Timestamp(1_000_000)),
        ] {
            for param in serde_json::from_str::<Vec<Param>>(spellings).unwrap() {
                assert_eq!(kind.key(&param).unwrap().as_ref(), Some(&expected), "{param}");
            }
            assert_eq!(kind.key(&expected.to_param()).unwrap(), Some(expected));
        }
    }
}

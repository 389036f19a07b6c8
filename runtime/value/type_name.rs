//! The type of a result's column, by PostgreSQL's name for it.

use super::{ColumnType, Value, Zone};
use std::borrow::Cow;

/// Within each list, a later type holds all the values of the earlier ones.
const WIDENINGS: [&[&str]; 4] = [
    &["smallint", "integer", "bigint", "numeric"],
    &["smallint", "integer", "bigint", "double precision"],
    &["real", "double precision"],
    &["character", "character varying", "text"],
];

const KINDS: [&[&str]; 4] = [
    &["smallint", "integer", "bigint"],
    &["numeric"],
    &["real", "double precision"],
    &["character", "character varying", "text"],
];

/// The name is that which PostgreSQL's `format_type` gives, without a size.
#[derive(Clone, Debug, PartialEq)]
pub struct TypeName(Cow<'static, str>);

impl TypeName {
    pub const TEXT: Self = Self(Cow::Borrowed("text"));

    pub fn new(name: impl Into<Cow<'static, str>>) -> Self {
        Self(name.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The narrowest of PostgreSQL's types that holds all such values.
    pub fn of_column(column: ColumnType) -> Option<Self> {
        Some(Self::new(match column {
            ColumnType::Bool => "boolean",
            ColumnType::Int { bits, signed } => match bits + u8::from(!signed) {
                ..=16 => "smallint",
                17..=32 => "integer",
                33..=64 => "bigint",
                _ => "numeric",
            },
            ColumnType::Decimal(_) => "numeric",
            ColumnType::Float { single: true } => "real",
            ColumnType::Float { single: false } => "double precision",
            ColumnType::Text(Some(_)) => "character varying",
            ColumnType::Text(None) => "text",
            ColumnType::Bytes => "bytea",
            ColumnType::Uuid => "uuid",
            ColumnType::Date => "date",
            ColumnType::Time(_) => "time without time zone",
            ColumnType::Timestamp(_, Zone::None) => "timestamp without time zone",
            ColumnType::Timestamp(_, Zone::Utc) => "timestamp with time zone",
            ColumnType::Json => "json",
            ColumnType::Other => return None,
        }))
    }

    /// Judges by a value, where the engine has not said. NULL tells nothing.
    pub fn of_value(value: &Value) -> Option<Self> {
        Self::of_column(match value {
            Value::Null | Value::Array(_) => return None,
            Value::Bool(_) => ColumnType::Bool,
            Value::Int(number) => ColumnType::Int { bits: 64, signed: i64::try_from(*number).is_ok() },
            Value::Float(_) => ColumnType::Float { single: false },
            Value::Decimal(_) => ColumnType::Decimal(None),
            Value::Text(_) => ColumnType::Text(None),
            Value::Bytes(_) => ColumnType::Bytes,
            Value::Uuid(_) => ColumnType::Uuid,
            Value::Date(_) => ColumnType::Date,
            Value::Time(_) => ColumnType::Time(6),
            Value::Timestamp(_, zone) => ColumnType::Timestamp(6, *zone),
            Value::Json(_) => ColumnType::Json,
        })
    }

    /// Says whether the two are different kinds of plain value: an integer, a decimal, a float or a text.
    pub fn is_other_kind_than(&self, other: &Self) -> bool {
        let kind = |name: &Self| KINDS.iter().position(|names| names.contains(&name.as_str()));
        kind(self).zip(kind(other)).is_some_and(|(ours, theirs)| ours != theirs)
    }

    /// The type of a column that has values of both. If neither holds the other, the first stands.
    pub fn widest(self, other: Self) -> Self {
        let is_wider = |names: &&[&str]| {
            let [ours, theirs] = [&self, &other].map(|one| names.iter().position(|name| *name == one.0));
            ours.is_some() && theirs > ours
        };
        if WIDENINGS.iter().any(is_wider) { other } else { self }
    }
}

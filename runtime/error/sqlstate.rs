//! PostgreSQL's five-character codes for the causes of errors, which Shardwright gives on every engine.

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::fmt;

#[derive(Clone, Copy, PartialEq)]
pub struct SqlState(pub [u8; 5]);

impl SqlState {
    pub fn parse(text: &str) -> Option<Self> {
        let is_valid = |state: &[u8; 5]| state.iter().all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase());
        text.as_bytes().try_into().ok().filter(is_valid).map(Self)
    }
}

impl fmt::Display for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for SqlState {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for SqlState {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(input)?).ok_or_else(|| de::Error::custom("this is not a SQLSTATE"))
    }
}

impl JsonSchema for SqlState {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "SqlState".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({"type": "string", "pattern": "^[0-9A-Z]{5}$"})
    }
}

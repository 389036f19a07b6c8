//! A parameter as the client wrote it. Numbers keep their digits until a column's type reads them.

use crate::error::excerpt;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::value::RawValue;
use std::{fmt, sync::Arc};

#[derive(Clone, Debug, PartialEq)]
pub enum Param {
    Null,
    Bool(bool),
    Number(Arc<str>),
    Text(Arc<str>),
    /// An array or an object, without white space between its tokens. A stored JSON value that no other case can hold,
    /// such as JSON's own `null`, is one too.
    Json(Arc<str>),
}

impl Param {
    pub fn text(text: impl AsRef<str>) -> Self {
        Self::Text(text.as_ref().into())
    }

    /// Reads valid JSON. A string with half a surrogate pair is no text, and so stays JSON.
    pub fn of_json(json: &str) -> Self {
        serde_json::from_str(json).unwrap_or_else(|_| Self::Json(json.into()))
    }

    pub fn to_json(&self) -> String {
        match self {
            Self::Null => "null".into(),
            Self::Bool(flag) => flag.to_string(),
            Self::Number(text) | Self::Json(text) => text.to_string(),
            Self::Text(text) => serde_json::Value::from(&**text).to_string(),
        }
    }

    /// The elements, if this is an array.
    pub fn elements(&self) -> Option<Vec<Self>> {
        match self {
            Self::Json(json) => serde_json::from_str(json).ok(),
            _ => None,
        }
    }
}

fn minify(json: &str) -> String {
    let (mut in_string, mut escaped) = (false, false);
    let keep = |c: &char| {
        let kept = in_string || !c.is_ascii_whitespace();
        in_string ^= *c == '"' && !escaped;
        escaped = *c == '\\' && !escaped;
        kept
    };
    json.chars().filter(keep).collect()
}

impl<'de> Deserialize<'de> for Param {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let raw = Box::<RawValue>::deserialize(input)?;
        let json = raw.get();
        Ok(match json.as_bytes().first() {
            Some(b'n') => Self::Null,
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'"') => Self::text(
                serde_json::from_str::<String>(json)
                    .map_err(|_| de::Error::custom("the string is not valid Unicode"))?,
            ),
            Some(b'[' | b'{') => Self::Json(minify(json).into()),
            _ => Self::Number(json.into()),
        })
    }
}

impl schemars::JsonSchema for Param {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "AnyValue".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"title": "any JSON, whose numbers keep their digits"})
    }
}

impl Serialize for Param {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_json()).map_err(ser::Error::custom)?.serialize(out)
    }
}

impl fmt::Display for Param {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&excerpt(&self.to_json()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_and_strings_survive_parsing() {
        let json = r#"[0.10000000000000000000001, { "a \\": [1e400, "\" b "] }, "x", null]"#;
        let params: Vec<Param> = serde_json::from_str(json).unwrap();
        let expected = r#"[0.10000000000000000000001,{"a \\":[1e400,"\" b "]},"x",null]"#;
        assert_eq!(serde_json::to_string(&params).unwrap(), expected);
    }
}

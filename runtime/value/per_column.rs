//! One item for each column of a shard key.

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

/// In the config, the log and the API, a single item stands by itself and several are a list.
#[derive(Clone, Debug, PartialEq)]
pub struct PerColumn<T>(Arc<[T]>);

impl<T> std::ops::Deref for PerColumn<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> FromIterator<T> for PerColumn<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}

impl<T: JsonSchema> JsonSchema for PerColumn<T> {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        format!("PerColumn_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({"anyOf": [generator.subschema_for::<T>(), generator.subschema_for::<Vec<T>>()]})
    }
}

impl<T: Serialize> Serialize for PerColumn<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &*self.0 {
            [only] => only.serialize(out),
            several => several.serialize(out),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for PerColumn<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a column, or a list of columns")]
        enum Written<T> {
            Several(Vec<T>),
            One(T),
        }
        Ok(match Written::deserialize(input)? {
            Written::Several(items) => Self(items.into()),
            Written::One(item) => Self([item].into()),
        })
    }
}

//! JSON that is opened only where it is changed, so that all else keeps its digits and its order.

use crate::value::Param;
use hashlink::LinkedHashMap;
use serde::{Deserialize, Deserializer, Serialize};

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Tree {
    Closed(Param),
    Object(LinkedHashMap<String, Tree>),
    Array(Vec<Tree>),
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Param::deserialize(input).map(Self::Closed)
    }
}

impl Tree {
    /// Reads one level of an object or array.
    pub fn open(&mut self) -> Result<&mut Self, String> {
        if let Self::Closed(Param::Json(json)) = self {
            let opened = match json.starts_with('{') {
                true => serde_json::from_str(json).map(Self::Object),
                false => serde_json::from_str(json).map(Self::Array),
            };
            *self = opened.map_err(|error| format!("the JSON cannot be read: {error}"))?;
        }
        Ok(self)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a tree has string keys, and leaves that were read as JSON")
    }
}

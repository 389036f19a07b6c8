//! The `[sagas]` section. The steps of its types are read by the module `sagas`.

use super::plugin::some_duration;
use super::{count, duration};
use serde::{Deserialize, Deserializer, de};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sagas {
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub step_timeout: Duration,
    #[serde(deserialize_with = "count")]
    pub max_attempts: usize,
    #[serde(deserialize_with = "duration")]
    pub backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub retention: Duration,
    #[serde(deserialize_with = "count")]
    pub max_unfinished: usize,
    #[serde(deserialize_with = "count")]
    #[serde(alias = "convoy_size")]
    pub group_commit_size: usize,
    pub types: BTreeMap<String, SagaType>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SagaType {
    #[serde(default, deserialize_with = "some_duration")]
    pub timeout: Option<Duration>,
    /// The steps, as JSON.
    #[serde(deserialize_with = "json_text")]
    pub steps: String,
}

fn json_text<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Ok(super::table::to_json(toml::Value::deserialize(input)?).map_err(de::Error::custom)?.to_string())
}

impl Default for Sagas {
    fn default() -> Self {
        Self {
            timeout: Duration::from_hours(1),
            step_timeout: Duration::from_secs(30),
            max_attempts: 10,
            backoff: Duration::from_millis(200),
            max_backoff: Duration::from_mins(1),
            retention: Duration::from_hours(7 * 24),
            max_unfinished: 1_000_000,
            group_commit_size: 32,
            types: BTreeMap::new(),
        }
    }
}

//! The keys that stay on a shard, whatever the strategy says. These shapes are a released format: add optional fields only.

use crate::ids::ShardId;
use crate::value::Key;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Pins {
    /// The pins by their keys, with text folded.
    pub keys: BTreeMap<String, Pin>,
    /// The table's shards that the strategy does not know, and that hold only pinned keys.
    pub extra_shards: Vec<ShardId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Pin {
    pub shard: ShardId,
    /// A cancel could not take the key back. The next rebalancing lets go of it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_left_over: bool,
}

impl Pins {
    /// The most keys that a table may have pinned. Each batch of a rebalancing writes them all to the log.
    pub const MAX: usize = 10_000;

    pub fn name_of(key: &[Key]) -> String {
        Vec::from_iter(key.iter().map(Key::identity)).join(",")
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }
}

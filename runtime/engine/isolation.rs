//! The isolation levels that a transaction can ask for.

use schemars::JsonSchema;
use serde::Serialize;

/// Weakest first. `docs/isolation.md` says what each is on each engine.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, serde::Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Snapshot,
    Serializable,
}

impl Isolation {
    /// Its name in standard SQL.
    pub fn keywords(self) -> &'static str {
        match self {
            Self::ReadUncommitted => "READ UNCOMMITTED",
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead | Self::Snapshot => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }
}

//! The database engines that a shard can run.

use schemars::JsonSchema;
use serde::Serialize;
use std::fmt;

/// In the order in which they are preferred to lead a merge.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Postgres,
    /// MySQL or MariaDB.
    MySql,
    Sqlite,
}

impl Engine {
    pub fn quote(self, identifier: &str) -> String {
        match self {
            Self::Postgres => format!("\"{}\"", identifier.replace('"', "\"\"")),
            // SQLite reads a misspelt "name" as a string, but never a misspelt `name`.
            Self::MySql | Self::Sqlite => format!("`{}`", identifier.replace('`', "``")),
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Postgres => "PostgreSQL",
            Self::MySql => "MySQL",
            Self::Sqlite => "SQLite",
        })
    }
}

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

//! The database engines that a shard can run, and all that differs between them apart from their wire protocols.
//!
//! Other modules never ask which engine a shard has. They ask its [`Dialect`] about the one fact that they depend on.

mod dialect;
mod isolation;
mod mysql;
mod postgres;
mod sqlite;

pub use dialect::{CatalogQueries, Dialect, Durability, Grammar, NoLimit, Precedence};
pub use isolation::Isolation;
pub use postgres::{input_text, push_input_text};

use schemars::JsonSchema;
use serde::Serialize;
use std::fmt;

/// The order is that in which shards are preferred to run a merge.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Postgres,
    /// MySQL or MariaDB.
    MySql,
    Sqlite,
}

impl Engine {
    /// The engine by whose lexical rules Shardwright reads all statements, including those that it writes for itself.
    pub const STANDARD: Self = Self::Postgres;

    pub const ALL: [Self; 3] = [Self::Postgres, Self::MySql, Self::Sqlite];

    pub fn dialect(self) -> &'static Dialect {
        match self {
            Self::Postgres => &postgres::DIALECT,
            Self::MySql => &mysql::DIALECT,
            Self::Sqlite => &sqlite::DIALECT,
        }
    }

    pub fn quote(self, identifier: &str) -> String {
        let mark = self.dialect().syntax.quote_mark;
        [mark, &identifier.replace(mark, &mark.repeat(2)), mark].concat()
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.dialect().name)
    }
}

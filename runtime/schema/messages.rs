//! A request to run a file of DDL, and the report of what each shard did with it.

use crate::error::Error;
use crate::ids::ShardId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
#[schemars(rename = "SchemaRequest")]
pub struct Request {
    pub sql: String,
    /// The file's name. The journal tells one file's statement from the same words in another.
    #[serde(default)]
    pub name: String,
    pub shard: Option<String>,
    #[serde(default)]
    pub force: bool,
    pub timeout_ms: Option<u64>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `from` and `to`")]
#[schemars(rename = "SchemaCopyRequest")]
pub struct CopyRequest {
    pub from: String,
    pub to: String,
    pub timeout_ms: Option<u64>,
}

#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "SchemaReport")]
pub struct Report {
    pub statements: Vec<StatementReport>,
    /// What has run in another way than on one database.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// The first failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct StatementReport {
    pub line: u64,
    pub summary: String,
    pub shards: Vec<ShardReport>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct ShardReport {
    pub shard: ShardId,
    pub state: Progress,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "StatementState")]
pub enum Progress {
    Applied,
    AlreadyApplied,
    /// The object, or one that it needs, is only on other shards.
    NotThere,
    Failed,
    /// An earlier statement failed on this shard.
    NotRun,
    /// A later statement of its transaction failed.
    RolledBack,
}

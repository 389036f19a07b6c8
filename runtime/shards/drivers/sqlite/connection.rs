//! One connection to SQLite, and what it remembers.

use super::capture::Capture;
use crate::engine::Engine;
use crate::error::Result;
use crate::shards::connections::Session;
use crate::shards::data::Query;
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use sqlx::sqlite::SqliteConnection;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(super) struct Sqlite {
    pub(super) connection: SqliteConnection,
    pub(super) long: LongStatements,
    /// Setting this flag stops a running statement, which dropping its future does not.
    pub(super) stop: Arc<AtomicBool>,
    /// This is set only on the connection that runs transactions' writes.
    pub(super) capture: Option<Capture>,
    /// The capture's triggers, and the columns of sqlx's cached statements, hold only for this version.
    /// `None` on a connection that is used once.
    pub(super) schema_version: Option<i64>,
    pub(super) only_reads: bool,
    pub(super) has_triggers_off: bool,
}

impl Sqlite {
    pub(super) async fn own(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        <dyn Session>::rows(self, &Query::own(Engine::Sqlite, sql, params)).await
    }
}

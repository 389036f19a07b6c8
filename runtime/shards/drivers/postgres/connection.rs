//! One connection to PostgreSQL, and what it remembers.

use super::errors::classify;
use crate::engine::Engine;
use crate::error::Result;
use crate::servers::postgres::{Server, Tenure, await_standbys, with_warnings};
use crate::shards::connections::{Abandoned, Open, Session};
use crate::shards::data::Query;
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use sqlx::postgres::PgConnection;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor};
use std::sync::Arc;

#[derive(Clone)]
pub struct PostgresServer {
    pub(super) host: Server,
    pub(super) prefix: Arc<str>,
    pub(super) abandoned: Arc<Abandoned>,
}

pub(super) struct Postgres {
    pub(super) connection: PgConnection,
    pub(super) tenure: Tenure,
    pub(super) long: LongStatements,
    pub(super) server: PostgresServer,
    pub(super) open: Open,
    /// The open transaction is serializable and only reads. It must commit, because after a rollback its reads would
    /// protect nothing.
    pub(super) commits_reads: bool,
    pub(super) pid: u64,
    /// The statement that ends this backend, and not a later one with the same pid.
    pub(super) terminate: String,
    /// A cached statement has outlived its table's shape.
    pub(super) stale: bool,
    /// The start of the EXECUTE that inserts a marker, once that statement is prepared.
    pub(super) marker_insert: Option<String>,
    /// The statements that SQL's own PREPARE has given a number.
    pub(super) named: std::collections::HashMap<String, usize>,
}

impl PostgresServer {
    /// Opens a bare connection, for one statement about another.
    pub(super) async fn open(&self) -> Result<PgConnection> {
        self.host.options.connect().await.map_err(classify)
    }
}

impl Postgres {
    /// Says whether the server has warned of anything.
    pub(super) async fn send_listening(&mut self, sql: &str) -> sqlx::Result<bool> {
        Ok(with_warnings(self.connection.execute(sqlx::raw_sql(AssertSqlSafe(sql)))).await?.1)
    }

    pub(super) async fn send(&mut self, sql: &str) -> sqlx::Result<()> {
        self.connection.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await.map(drop)
    }

    pub(super) async fn await_standbys(&mut self) -> Result<()> {
        await_standbys(&mut self.connection).await.map_err(classify)
    }

    /// Runs statements that leave no transaction open, and returns once the synchronous standbys have their effects.
    pub(super) async fn send_replicated(&mut self, sql: &str) -> Result<()> {
        if self.send_listening(sql).await.map_err(classify)? { self.await_standbys().await } else { Ok(()) }
    }

    pub(super) async fn own(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        <dyn Session>::rows(self, &Query::own(Engine::Postgres, sql, params)).await
    }
}

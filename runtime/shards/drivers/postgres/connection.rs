//! One connection to PostgreSQL, and what it remembers.

use super::errors::classify;
use crate::engine::Engine;
use crate::error::Result;
use crate::shards::connections::{Abandoned, Open, Session};
use crate::shards::data::Query;
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use sqlx::postgres::{PgConnectOptions, PgConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor};
use std::sync::Arc;

#[derive(Clone)]
pub struct PostgresServer {
    pub(super) options: Arc<PgConnectOptions>,
    pub(super) prefix: Arc<str>,
    pub(super) abandoned: Arc<Abandoned>,
}

pub(super) struct Postgres {
    pub(super) connection: PgConnection,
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
    /// The statements that SQL's own PREPARE has given a number.
    pub(super) named: std::collections::HashMap<String, usize>,
}

impl PostgresServer {
    pub fn new(url: &url::Url, branch_prefix: String) -> Result<Self> {
        let options = PgConnectOptions::from_url(url).map_err(classify)?.disable_statement_logging();
        let name = options.get_application_name().unwrap_or("shardwright").to_owned();
        Ok(Self {
            options: options.application_name(&name).into(),
            prefix: branch_prefix.into(),
            abandoned: Arc::default(),
        })
    }

    pub(super) async fn open(&self) -> Result<PgConnection> {
        self.options.connect().await.map_err(classify)
    }
}

impl Postgres {
    pub(super) async fn send(&mut self, sql: &str) -> sqlx::Result<()> {
        self.connection.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await.map(drop)
    }

    pub(super) async fn own(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        <dyn Session>::rows(self, &Query::own(Engine::Postgres, sql, params)).await
    }
}

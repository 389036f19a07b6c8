//! One connection to MySQL, and what it remembers.

use super::errors::classify;
use super::replicas::Unacknowledged;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::connections::{Abandoned, Open, Session};
use crate::shards::data::Query;
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor};
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Clone)]
pub struct MySqlServer {
    pub(super) options: Arc<MySqlConnectOptions>,
    pub(super) prefix: Arc<str>,
    pub(super) abandoned: Arc<Abandoned>,
    pub(super) unacknowledged: Arc<Unacknowledged>,
}

pub(super) struct MySql {
    pub(super) connection: MySqlConnection,
    pub(super) long: LongStatements,
    pub(super) server: MySqlServer,
    pub(super) open: Open,
    pub(super) id: u64,
    /// Whether we have turned `innodb_snapshot_isolation` on, if the server has that. Only MariaDB does.
    pub(super) checks_snapshot: Option<bool>,
    /// With `binlog_format = STATEMENT`, the server refuses writes at read committed.
    pub(super) logs_only_statements: bool,
    /// The connection's count of written rows when [`Session::watch_writes`] was called.
    pub(super) writes_before: u64,
    /// The name of this connection's lock, and the bqual of its branches.
    pub(super) owner: String,
    /// Owners that have been gone for at least the grace period.
    pub(super) detached: BTreeSet<String>,
    /// The connection has the settings of a move.
    pub(super) is_suspended: bool,
}

impl MySqlServer {
    pub fn new(url: &url::Url, branch_prefix: &str) -> Result<Self> {
        let options = MySqlConnectOptions::from_url(url).map_err(classify)?.disable_statement_logging();
        if options.get_database().is_none() {
            return Err(Code::ShardMisconfigured.error("it names no database, as mysql://app@host/shop does"));
        }
        Ok(Self {
            options: options.into(),
            prefix: branch_prefix.into(),
            abandoned: Arc::default(),
            unacknowledged: Arc::default(),
        })
    }

    pub(super) async fn open(&self) -> Result<MySqlConnection> {
        self.options.connect().await.map_err(classify)
    }
}

pub(super) async fn send(connection: &mut MySqlConnection, sql: &str) -> sqlx::Result<()> {
    connection.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await.map(drop)
}

impl MySql {
    pub(super) async fn own(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        <dyn Session>::rows(self, &Query::own(Engine::MySql, sql, params)).await
    }
}

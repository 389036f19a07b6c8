//! Speaks to each engine through sqlx, behind [`Session`](super::Session).

mod long_statements;
mod mysql;
mod postgres;
mod sqlite;

use super::connections::Connector;
use crate::config::ShardUrl;
use crate::error::Result;
use mysql::MySqlServer;
use postgres::PostgresServer;
use sqlite::SqliteFile;
use std::sync::Arc;

/// Connects to nothing yet. `branch_prefix` starts the name of each prepared branch.
pub fn connector(url: &ShardUrl, branch_prefix: String) -> Result<Arc<dyn Connector>> {
    Ok(match url {
        ShardUrl::Postgres(url) => Arc::new(PostgresServer::new(url, branch_prefix)?),
        ShardUrl::MySql(url) => Arc::new(MySqlServer::new(url, branch_prefix)?),
        ShardUrl::Sqlite(path) => Arc::new(SqliteFile::new(path)),
    })
}

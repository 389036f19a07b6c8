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

/// Gives a connector for each host, and connects to nothing yet. `branch_prefix` starts the name of each prepared branch.
pub fn connectors(url: &ShardUrl, branch_prefix: &str) -> Result<Vec<Box<dyn Connector>>> {
    match url {
        ShardUrl::Postgres(urls) => PostgresServer::all(urls, branch_prefix),
        ShardUrl::MySql(urls) => {
            urls.iter().map(|url| Ok(Box::new(MySqlServer::new(url, branch_prefix)?) as _)).collect()
        }
        ShardUrl::Sqlite(path) => Ok(vec![Box::new(SqliteFile::new(path))]),
    }
}

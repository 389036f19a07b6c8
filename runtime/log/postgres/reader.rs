//! Reads the shared log without becoming a member.

use super::database::{Database, Row};
use crate::config;
use crate::error::Result;
use crate::log::store::Scan;
use sqlx::AssertSqlSafe;
use std::collections::HashMap;
use std::sync::Arc;

pub struct Reader(pub(super) Arc<Database>);

impl Reader {
    /// Gives a reader, or `None` if the database has no log yet, and any warnings about the server's settings.
    pub async fn open(settings: &config::SharedLog) -> anyhow::Result<(Option<Self>, Vec<String>)> {
        let database = Database::new(settings)?;
        let has_tables = Database::has_tables(&mut database.connect().await?).await?;
        let warnings = database.warnings().await?;
        Ok((has_tables.then(|| Self(database.into())), warnings))
    }

    pub(in crate::log) async fn get_each(&self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        let sql = "SELECT key, value FROM shardwright_log WHERE key = ANY ($1)";
        let found = self.0.ask(|| sqlx::query(sql).bind(&keys)).await?;
        let found = HashMap::<String, Vec<u8>>::from_iter(found);
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    async fn range<T: Row>(&self, columns: &str, Scan { keys, limit, backwards }: Scan) -> Result<Vec<T>> {
        let order = if backwards { "DESC" } else { "ASC" };
        let sql =
            format!("SELECT {columns} FROM shardwright_log WHERE key >= $1 AND key < $2 ORDER BY key {order} LIMIT $3");
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.0.ask(|| sqlx::query(AssertSqlSafe(sql.clone())).bind(&keys.start).bind(&keys.end).bind(limit)).await
    }

    pub(in crate::log) async fn scan(&self, scan: Scan) -> Result<Vec<(String, Vec<u8>)>> {
        self.range("key, value", scan).await
    }

    pub(in crate::log) async fn keys(&self, scan: Scan) -> Result<Vec<String>> {
        Ok(self.range("key", scan).await?.into_iter().map(|(key,)| key).collect())
    }
}

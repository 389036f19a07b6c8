//! A container's table on one shard.

use crate::error::{Code, Error, Result};
use crate::ids::Digest;
use crate::shards::{Branch, Budget, Query, Shard, text};
use crate::sql::TableName;
use std::collections::BTreeMap;

/// Where a document is in its table.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// The digest of the other two fields. As a primary key it is short, and no collation can confuse two digests.
    slot: Digest,
    /// The partition key, as a JSON array.
    partition_key: String,
    id: String,
}

impl Address {
    pub fn slot(&self) -> &Digest {
        &self.slot
    }

    pub fn new(partition_key: String, id: String) -> Self {
        Self { slot: Digest::of(format!("{partition_key}\n{id}")), partition_key, id }
    }
}

#[derive(Clone)]
pub struct Document {
    pub etag: String,
    pub body: String,
}

/// Creates containers' tables on one shard.
pub struct Containers<'a>(pub &'a Shard);

impl Containers<'_> {
    /// Creates the table unless it is there.
    pub async fn provide(&self, table: &str) -> Result<()> {
        self.0.admit().await?;
        let name = TableName::unquoted(table);
        if self.0.catalog.table(&name).await?.is_some() {
            return Ok(());
        }
        let spelling = &self.0.engine.dialect().tables;
        let (text, options) = (spelling.text_type, spelling.long_row_options);
        let sql = format!(
            "CREATE TABLE IF NOT EXISTS {table} (slot VARCHAR(64) NOT NULL PRIMARY KEY, partition_key {text} NOT NULL, \
             id {text} NOT NULL, etag VARCHAR(64) NOT NULL, body {text} NOT NULL) {options}"
        );
        let create = async {
            let mut session = self.0.connections.upkeep_writers.get().await?;
            // SQLite's logged rows must be replayed before anything else writes.
            if !self.0.gate.is_open() {
                return session
                    .finish(Err(Code::ShardUnavailable.error("the shard is finishing committed transactions")));
            }
            let created = session.script(&sql).await;
            session.finish(created)
        };
        match self.0.connections.upkeep(create).await {
            // PostgreSQL fails the second of two that create it at once.
            Err(error) if self.0.catalog.table(&name).await?.is_none() => {
                Err(error.context("cannot create a container's table"))
            }
            _ => Ok(()),
        }
    }
}

/// Reads and writes documents within a transaction's branch.
pub struct Stored<'a>(pub &'a mut Branch);

impl Stored<'_> {
    async fn change(&mut self, sql: &str, params: &[&str]) -> Result<()> {
        let query = Query { writes: true, ..Query::own(self.0.shard.engine, sql, params) };
        self.0.run(&query, &Budget::for_own_use()).await.map(drop)
    }

    /// Loads the documents that exist. A branch that can write locks them, always in the same order.
    pub async fn load(
        &mut self,
        table: &str,
        addresses: &[&Address],
        budget: &Budget,
    ) -> Result<BTreeMap<Address, Document>> {
        let lock = if self.0.is_reader() { "" } else { self.0.shard.engine.dialect().syntax.lock_rows };
        let places = vec!["?"; addresses.len()].join(", ");
        let sql = format!("SELECT slot, etag, body FROM {table} WHERE slot IN ({places}) ORDER BY slot{lock}");
        let slots: Vec<_> = addresses.iter().map(|address| address.slot.as_ref()).collect();
        let rows = self.0.run(&Query::own(self.0.shard.engine, &sql, &slots), budget).await?.rows.unwrap_or_default();
        let found = |address: &&Address| {
            let row = rows.iter().find(|row| text(row, 0) == address.slot.as_ref())?;
            Some(((*address).clone(), Document { etag: text(row, 1).into(), body: text(row, 2).into() }))
        };
        Ok(addresses.iter().filter_map(found).collect())
    }

    /// `existed` is what [`Self::load`] found.
    pub async fn store(&mut self, table: &str, at: &Address, existed: bool, new: Option<&Document>) -> Result<()> {
        let slot = at.slot.as_ref();
        match (existed, new) {
            (false, None) => Ok(()),
            (true, None) => self.change(&format!("DELETE FROM {table} WHERE slot = ?"), &[slot]).await,
            (true, Some(Document { etag, body })) => {
                self.change(&format!("UPDATE {table} SET etag = ?, body = ? WHERE slot = ?"), &[etag, body, slot]).await
            }
            (false, Some(Document { etag, body })) => {
                let sql = format!("INSERT INTO {table} (slot, partition_key, id, etag, body) VALUES (?, ?, ?, ?, ?)");
                // A missing row cannot be locked. The next attempt will find it.
                let raced = |error: Error| match error.code {
                    Code::ConstraintViolation => {
                        Code::Conflict.error("another transaction has just created the document")
                    }
                    _ => error,
                };
                self.change(&sql, &[slot, &at.partition_key, &at.id, etag, body]).await.map_err(raced)
            }
        }
    }
}

//! Creates the runtime's tables in a shard, and checks that a URL still leads to the same database.
//!
//! An emptied or swapped database would otherwise be served as if it held the shard's rows, and
//! recovery would take its lack of prepared branches for success.

use crate::error::{Code, Result};
use crate::protocol::Durability;
use crate::shards::connections::{Connections, branch_prefix};
use crate::shards::data::{Query, number, text};
use std::sync::Arc;

/// The format version of the `shardwright_*` tables.
const FORMAT: i128 = 1;

#[derive(Clone, Copy, PartialEq)]
pub enum Enrolment {
    /// The log has never seen this shard.
    First,
    Known,
    /// The operator says that this database is the shard now.
    Adopt,
}

/// The row in which a shard's database records whose shard it is.
pub struct Identity {
    connections: Arc<Connections>,
}

impl Identity {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections }
    }

    /// Gives the number of this log's starts that the database has seen.
    pub async fn verify(&self, enrolment: Enrolment) -> Result<u64> {
        let query = Query::own(
            self.connections.engine,
            "SELECT log_id, shard_id, format, starts FROM shardwright_identity",
            &[],
        );
        let start = std::time::Instant::now();
        let rows = match self.connections.look_up(&query).await {
            Err(error) if error.code == Code::DoesNotExist => Vec::new(),
            rows => rows?,
        };
        // An embedded database is never probed by the watchdog.
        if self.connections.engine.dialect().transactions.is_embedded {
            *self.connections.latency.lock() = Some(start.elapsed());
        }
        let prefix = |row: &Vec<_>| Some(branch_prefix(&text(row, 0).parse().ok()?, &text(row, 1).parse().ok()?));
        *self.connections.served_prefixes.lock() = rows.iter().filter_map(prefix).collect();
        let refuse = |problem: String| Err(Code::ShardMisconfigured.error(problem).on(&self.connections.id));
        if rows.iter().any(|row| number(row, 2) > FORMAT) {
            return refuse("its tables were made by a newer release of Shardwright; run that release".into());
        }
        let remedy =
            format!("correct the url, or start once with `serve --adopt {}` if this is intended", self.connections.id);
        let own = rows.iter().find(|row| text(row, 0) == self.connections.log.as_ref());
        match (own.map(|row| text(row, 1)), enrolment) {
            (Some(id), _) if id == self.connections.id.as_ref() => Ok(own.map_or(0, |row| number(row, 3) as u64)),
            // Half of a transaction may be missing here with nothing to show for it, where a server
            // would hold a prepared branch and its locks.
            (None, Enrolment::First) if !rows.is_empty() && self.connections.durability() == Durability::Redo => {
                refuse(format!(
                    "{} was served with another data folder; restore that folder, or start once with `serve --adopt {}` to do without it",
                    self.connections.location, self.connections.id
                ))
            }
            (_, Enrolment::Adopt) | (None, Enrolment::First) => {
                if !rows.is_empty() && enrolment == Enrolment::First {
                    tracing::warn!(
                        "this database was served with another data folder; if that folder is lost, so are its placements and \
                         idempotency keys, and nobody will finish its prepared branches"
                    );
                }
                self.connections.upkeep(self.enrol(enrolment)).await.map(|()| 0)
            }
            (Some(other), _) => {
                refuse(format!("{} is the database of shard `{other}`; {remedy}", self.connections.location))
            }
            (None, Enrolment::Known) => refuse(format!(
                "{} is not the database that this shard had before; {remedy}",
                self.connections.location
            )),
        }
    }

    pub async fn note_starts(&self, starts: u64) -> Result<()> {
        let sql = format!(
            "UPDATE shardwright_identity SET starts = {starts} WHERE log_id = '{}' AND starts < {starts}",
            self.connections.log
        );
        self.connections.upkeep(self.connections.commit_own(&sql)).await
    }

    async fn enrol(&self, enrolment: Enrolment) -> Result<()> {
        let spelling = &self.connections.engine.dialect().tables;
        let bytes = spelling.bytes_type;
        let tables = [
            format!(
                "commits (log_id VARCHAR(16) NOT NULL, slot VARCHAR(64) NOT NULL, txn VARCHAR(128) NOT NULL, \
                 kind VARCHAR(8) NOT NULL, reply {bytes}, PRIMARY KEY (log_id, slot))"
            ),
            "schema (statement VARCHAR(64) NOT NULL, origin VARCHAR(64) NOT NULL, request VARCHAR(64) NOT NULL, \
             subject VARCHAR(64) NOT NULL, state VARCHAR(8) NOT NULL, PRIMARY KEY (statement, origin))"
                .into(),
            "identity (log_id VARCHAR(16) NOT NULL PRIMARY KEY, shard_id VARCHAR(64) NOT NULL, format INTEGER NOT NULL, \
             starts BIGINT NOT NULL DEFAULT 0)"
                .into(),
        ];
        let mut session = self.connections.upkeep_writers.get().await?;
        for table in tables {
            let created =
                session.script(&format!("CREATE TABLE IF NOT EXISTS shardwright_{table} {}", spelling.options)).await;
            created.map_err(|error| error.context("cannot create Shardwright's tables"))?;
        }
        session.release();

        let (log, id) = (&self.connections.log, &self.connections.id);
        let mut sql =
            format!("INSERT INTO shardwright_identity (log_id, shard_id, format) VALUES ('{log}', '{id}', {FORMAT})");
        if enrolment == Enrolment::Adopt {
            sql = format!("DELETE FROM shardwright_identity WHERE log_id = '{log}'; {sql}");
        }
        self.connections.commit_own(&sql).await
    }
}

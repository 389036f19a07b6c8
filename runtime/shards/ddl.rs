//! Runs one schema statement on one shard, at most once, with a journal in `shardwright_schema`.

use super::pool::Lease;
use super::query::text;
use super::session::{Access, Mode};
use super::{Query, Shard};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::Digest;
use crate::sql::TableName;

pub struct Change<'a> {
    pub sql: String,
    /// Of the statement's words.
    pub statement: &'a Digest,
    /// Of the file's name and the statement's place among its twins there.
    pub origin: &'a Digest,
    /// The table that it creates. If that is gone, the journal is out of date.
    pub creates: Option<&'a TableName>,
    /// PostgreSQL refuses to run it in a transaction.
    pub concurrent: bool,
    pub force: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Applied {
    Now,
    Before,
}

impl Shard {
    /// The caller bounds the wait, and may cancel it.
    pub async fn apply(&self, change: &Change<'_>) -> Result<Applied> {
        self.gate.pass().await?;
        let exists = match change.creates {
            Some(table) => self.upkeep(self.describe(table)).await?.is_some(),
            None => true,
        };
        let mut session = self.writers.dedicated(Access::Schema).await?;
        if !self.gate.is_open() {
            return Err(Code::ShardUnavailable.error("the shard is finishing committed transactions"));
        }
        // Also if the call is cancelled: MySQL may complete the statement regardless.
        struct Refresh<'a>(&'a Shard);
        impl Drop for Refresh<'_> {
            fn drop(&mut self) {
                self.0.schema_changed();
            }
        }
        let refresh = Refresh(self);
        let applied = self.apply_once(&mut session, change, change.force || !exists).await;
        drop(refresh);
        session.finish(applied)
    }

    async fn apply_once(&self, session: &mut Lease, change: &Change<'_>, force: bool) -> Result<Applied> {
        let Change { statement, origin, .. } = change;
        let query = "SELECT origin, state FROM shardwright_schema WHERE statement = ?";
        let journal = session.rows(&Query::own(self.engine, query, &[statement.as_ref()])).await?;
        if !force && journal.iter().any(|row| text(row, 0) == origin.as_ref() && text(row, 1) == "applied") {
            return Ok(Applied::Before);
        }
        let forget = format!("DELETE FROM shardwright_schema WHERE statement = '{statement}' AND origin = '{origin}'");
        let note = |state| {
            format!(
                "{forget}; INSERT INTO shardwright_schema (statement, origin, state) VALUES ('{statement}', '{origin}', '{state}')"
            )
        };

        let atomic = self.engine != Engine::MySql && !change.concurrent;
        let ran = if atomic {
            session.begin(&Mode::Local, &note("applied")).await?;
            let ran = session.script(&change.sql).await;
            if ran.is_ok() {
                session.commit().await?
            } else {
                session.rollback().await?
            }
            ran
        } else {
            session.script(&note("started")).await?;
            session.script(&change.sql).await
        };
        let applied = match ran {
            Ok(()) => Applied::Now,
            // It ran under another file's name, or the run that started it was cut off.
            Err(error) if error.code == Code::AlreadyExists && !journal.is_empty() && !change.concurrent => {
                Applied::Before
            }
            Err(error) if error.code == Code::DoesNotExist && journal.iter().any(|row| text(row, 1) == "started") => {
                Applied::Before
            }
            Err(error) => {
                if !atomic && error.code != Code::ShardUnavailable {
                    session.script(&forget).await?;
                }
                return Err(error);
            }
        };
        if !atomic || applied == Applied::Before {
            session.script(&note("applied")).await?;
        }
        Ok(applied)
    }
}

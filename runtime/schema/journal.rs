//! Runs one schema statement on one shard, at most once, with a journal in `shardwright_schema`.

use crate::error::{Code, Result};
use crate::ids::Digest;
use crate::shards::{Access, Lease, Mode, Query, Shard, text};
use crate::sql::TableName;

pub struct Change<'a> {
    pub sql: String,
    /// The digest of the statement's words.
    pub statement: &'a Digest,
    /// The digest of the file's name, and of the statement's position among identical statements in that file.
    pub origin: &'a Digest,
    /// The digest of the whole text, if that has no name. Such a request counts as a rerun only until another one
    /// comes.
    pub unnamed: Option<&'a Digest>,
    pub action: Action<'a>,
    /// PostgreSQL refuses to run it in a transaction.
    pub concurrent: bool,
    pub force: bool,
}

#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// Creates a table that is meant to stay. If that is gone, the journal is out of date.
    Create(&'a TableName),
    /// Changes a table, or adds an index or trigger to it.
    Alter(&'a TableName),
    Drop(&'a TableName),
    Other,
}

fn subject(table: &TableName) -> String {
    Digest::of(table.0.last().map(|(name, _)| name.to_lowercase()).unwrap_or_default()).to_string()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Applied {
    Now,
    Before,
}

/// One shard's journal of schema changes.
pub struct Journal<'a>(pub &'a Shard);

impl Journal<'_> {
    /// The caller bounds the wait, and may cancel it.
    pub async fn apply(&self, change: &Change<'_>) -> Result<Applied> {
        self.0.admit().await?;
        let is_gone = match change.action {
            Action::Create(table) => self.0.catalog.table_now(table).await?.is_none(),
            _ => false,
        };
        let mut session = self.0.connections.writers.dedicated(Access::Schema).await?;
        if !self.0.gate.is_open() {
            return Err(Code::ShardUnavailable.error("the shard is finishing committed transactions"));
        }
        // Clears the shard's schema caches on drop, so also after a cancellation: MySQL may complete the statement
        // regardless.
        struct Refresh<'a>(&'a Shard);
        impl Drop for Refresh<'_> {
            fn drop(&mut self) {
                self.0.schema_changed();
                self.0.sync_points.owe();
            }
        }
        let refresh = Refresh(self.0);
        let applied = self.apply_once(&mut session, change, is_gone).await;
        drop(refresh);
        session.finish(applied)
    }

    async fn apply_once(&self, session: &mut Lease, change: &Change<'_>, is_gone: bool) -> Result<Applied> {
        let Change { statement, origin, .. } = change;
        let request = change.unnamed.map(Digest::to_string).unwrap_or_default();
        if !request.is_empty() {
            let others = format!("request NOT IN ('', '{request}') AND state = 'applied'");
            session.script(&format!("UPDATE shardwright_schema SET state = 'past' WHERE {others}")).await?;
        }
        let query = "SELECT origin, state FROM shardwright_schema WHERE statement = ?";
        let journal = session.rows(&Query::own(self.0.engine, query, &[statement.as_ref()])).await?;
        let is_done = journal.iter().any(|row| text(row, 0) == origin.as_ref() && text(row, 1) == "applied");
        let mut altered = String::new();
        match change.action {
            // The table has been dropped, and its alterations with it.
            Action::Create(table) if is_done && is_gone => {
                session.script(&format!("DELETE FROM shardwright_schema WHERE subject = '{}'", subject(table))).await?;
            }
            _ if is_done && !change.force => return Ok(Applied::Before),
            Action::Alter(table) => altered = subject(table),
            Action::Drop(table) => session.check_drop(&table.resolve(self.0.engine).1).await?,
            Action::Create(_) | Action::Other => {}
        }
        let forget = format!("DELETE FROM shardwright_schema WHERE statement = '{statement}' AND origin = '{origin}'");
        let insert = "INSERT INTO shardwright_schema (statement, origin, request, subject, state)";
        let note = |state| {
            format!("{forget}; {insert} VALUES ('{statement}', '{origin}', '{request}', '{altered}', '{state}')")
        };

        let atomic = self.0.engine.dialect().transactions.has_atomic_ddl && !change.concurrent;
        let ran = if atomic {
            session.begin(&Mode::Local, None, &note("applied")).await?;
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

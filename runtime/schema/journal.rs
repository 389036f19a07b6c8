//! Runs one schema statement on one shard, at most once, with a journal in `shardwright_schema`.

use crate::error::{Code, Result};
use crate::ids::Digest;
use crate::shards::{Access, Lease, Mode, Query, Shard, text};
use crate::sql::TableName;
use crate::value::Value;

/// How many entries are copied in one transaction.
const COPIED_ENTRIES: usize = 200;

pub struct Change<'a> {
    pub sql: String,
    /// Sets what the file has set before this statement.
    pub settings: String,
    /// The table on which the statement makes an index, and that index's name if it has one.
    pub new_index: Option<(&'a TableName, Option<String>)>,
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

/// Spells the statements that put one entry into a journal.
pub fn entry(statement: &Digest, origin: &Digest, request: &str, subject: &str, state: &str) -> String {
    format!(
        "{}; INSERT INTO shardwright_schema (statement, origin, request, subject, state) \
         VALUES ('{statement}', '{origin}', '{request}', '{subject}', '{state}')",
        erasure(statement, origin)
    )
}

fn erasure(statement: &Digest, origin: &Digest) -> String {
    format!("DELETE FROM shardwright_schema WHERE statement = '{statement}' AND origin = '{origin}'")
}

/// Spells the statement after which no other request without a name counts as a rerun.
pub fn outdate_others(request: &Digest) -> String {
    format!("UPDATE shardwright_schema SET state = 'past' WHERE request NOT IN ('', '{request}') AND state = 'applied'")
}

pub const ENTRIES: &str = "SELECT origin, state FROM shardwright_schema WHERE statement = ?";

pub fn is_applied(entries: &[Vec<Value>], origin: &Digest) -> bool {
    entries.iter().any(|row| text(row, 0) == origin.as_ref() && text(row, 1) == "applied")
}

#[derive(Clone, Copy, PartialEq)]
pub enum Applied {
    Now,
    Before,
}

/// One shard's journal of schema changes.
pub struct Journal<'a>(pub &'a Shard);

impl Journal<'_> {
    /// Takes over another shard's entries, so that the files which made that shard's schema count as applied here.
    pub async fn copy_from(&self, other: &Shard) -> Result<()> {
        let all = "SELECT statement, origin, subject FROM shardwright_schema WHERE state = 'applied' AND request = ''";
        for rows in other.connections.look_up(&Query::own(other.engine, all, &[])).await?.chunks(COPIED_ENTRIES) {
            let spell = |row: &Vec<Value>| {
                let subject = text(row, 2).parse::<Digest>().map(|subject| subject.to_string()).unwrap_or_default();
                Ok(entry(&text(row, 0).parse()?, &text(row, 1).parse()?, "", &subject, "applied"))
            };
            let sql = rows.iter().map(spell).collect::<Result<Vec<_>>>()?.join("; ");
            self.0.connections.upkeep(self.0.connections.commit_own(&sql)).await?;
        }
        Ok(())
    }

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

    /// Gives the invalid indexes that the statement may have left on its table: the one of its name, or all if it has none.
    pub async fn invalid_indexes(&self, new_index: Option<&(&TableName, Option<String>)>) -> Result<Vec<String>> {
        let (Some(sql), Some((table, name))) = (self.0.engine.dialect().migrations.invalid_indexes, new_index) else {
            return Ok(Vec::new());
        };
        let rows = self.0.catalog.rows_about(sql, table).await?;
        Ok(rows
            .iter()
            .filter(|row| name.as_ref().is_none_or(|name| name == text(row, 1)))
            .map(|row| text(row, 0).into())
            .collect())
    }

    /// Runs a statement under the file's settings, and leaves the connection fit for the journal.
    async fn run(&self, session: &mut Lease, change: &Change<'_>, is_atomic: bool) -> Result<()> {
        if change.settings.is_empty() {
            return session.script(&change.sql).await;
        }
        session.script(&change.settings).await.map_err(|error| error.context("a setting before it"))?;
        let (ran, reset) = (session.script(&change.sql).await, self.0.engine.dialect().migrations.before_journal);
        if !reset.is_empty() && (ran.is_ok() || !is_atomic) {
            return ran.and(session.script(reset).await);
        }
        ran
    }

    async fn apply_once(&self, session: &mut Lease, change: &Change<'_>, is_gone: bool) -> Result<Applied> {
        let Change { statement, origin, .. } = change;
        let request = change.unnamed.map(Digest::to_string).unwrap_or_default();
        if let Some(request) = change.unnamed {
            session.script(&outdate_others(request)).await?;
        }
        let journal = session.rows(&Query::own(self.0.engine, ENTRIES, &[statement.as_ref()])).await?;
        // An index that a failed build has left would pass for the one that is wanted, and enforce nothing.
        let mut invalid = self.invalid_indexes(change.new_index.as_ref()).await?;
        let is_broken = !invalid.is_empty() && change.new_index.as_ref().is_some_and(|(_, name)| name.is_some());
        if is_broken {
            session.script(&format!("DROP INDEX CONCURRENTLY IF EXISTS {}", invalid.remove(0))).await?;
        }
        let is_done = is_applied(&journal, origin) && !is_broken;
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
        let (forget, note) = (erasure(statement, origin), |state| entry(statement, origin, &request, &altered, state));
        let atomic = self.0.engine.dialect().transactions.has_atomic_ddl && !change.concurrent;
        let ran = if atomic {
            session.begin(&Mode::Local, None, &note("applied")).await?;
            let ran = self.run(session, change, true).await;
            if ran.is_ok() {
                session.commit().await?
            } else {
                session.rollback().await?
            }
            ran
        } else {
            session.script(&note("started")).await?;
            self.run(session, change, false).await
        };
        let applied = match ran {
            Ok(()) => Applied::Now,
            // It ran under another file's name, or the run that started it was cut off.
            Err(error) if error.code == Code::AlreadyExists && !journal.is_empty() => Applied::Before,
            Err(error) if error.code == Code::DoesNotExist && journal.iter().any(|row| text(row, 1) == "started") => {
                Applied::Before
            }
            Err(error) => {
                if !atomic && error.code != Code::ShardUnavailable {
                    session.script(&forget).await?;
                    // A unique index that is half built would go on refusing rows. If it cannot go now, the next run drops it.
                    for index in self
                        .invalid_indexes(change.new_index.as_ref())
                        .await?
                        .iter()
                        .filter(|index| !invalid.contains(index))
                    {
                        let _ = session.script(&format!("DROP INDEX CONCURRENTLY IF EXISTS {index}")).await;
                    }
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

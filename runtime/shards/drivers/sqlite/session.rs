//! Connects to SQLite, and carries out the calls of a [`Session`] there.

use super::capture::Capture;
use super::connection::Sqlite;
use super::errors::{classify, classify_commit};
use super::values::integer;
use super::{catalog, inputs, native, redo, values};
use crate::engine::{Engine, Isolation};
use crate::error::{Code, Result};
use crate::ids::Serial;
use crate::servers::{Role, Standing};
use crate::shards::connections::{Access, Connector, Mode, Savepoint, Session, Suspension};
use crate::shards::data::{Budget, Description, Load, Outcome, Query, Shape, Table, text};
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteQueryResult, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, SqlSafeStr, Statement};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Virtual machine steps between two looks at the stop flag.
const PROGRESS_STEPS: i32 = 10_000;

const SCHEMA_VERSION: &str = "PRAGMA main.schema_version";

pub struct SqliteFile {
    path: PathBuf,
    /// Switching a new file to WAL fails at once, whatever the busy timeout, if two try together.
    opening: tokio::sync::Mutex<()>,
}

impl SqliteFile {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), opening: tokio::sync::Mutex::default() }
    }
}

#[async_trait]
impl Connector for SqliteFile {
    async fn connect(&self, access: Access) -> Result<Box<dyn Session>> {
        // Outside WAL mode, a reader could make COMMIT fail after a yes vote.
        let options = SqliteConnectOptions::new()
            .filename(&self.path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .foreign_keys(access != Access::Replay)
            .disable_statement_logging();
        let _alone = self.opening.lock().await;
        if let Some(folder) = self.path.parent() {
            let failed = |error| Code::ShardMisconfigured.error(format!("{}: {error}", folder.display()));
            crate::disk::create_folder(folder).map_err(failed)?;
        }
        let mut connection = options.connect().await.map_err(|error| classify(error).context(self.path.display()))?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let running = move || !stopped.load(Ordering::Relaxed);
        connection.lock_handle().await.map_err(classify)?.set_progress_handler(PROGRESS_STEPS, running);

        let is_pooled = matches!(access, Access::Read | Access::Write | Access::Merge);
        let schema_version = Some(integer(&mut connection, SCHEMA_VERSION).await?).filter(|_| is_pooled);
        let (long, only_reads) = (LongStatements::default(), access == Access::Read);
        let mut session =
            Sqlite { connection, long, stop, capture: None, schema_version, only_reads, has_triggers_off: false };
        match access {
            Access::Read => session.script("PRAGMA query_only = ON").await?,
            Access::Write => session.capture = Some(Capture::install(&mut session).await?),
            Access::Replay => {
                // The rows that triggers wrote are among the replayed ones.
                native::run_triggers(&mut session.connection, false).await?;
                // An UPDATE checks only the columns that it sets, so a replayed row may fail an old CHECK.
                session.script("PRAGMA ignore_check_constraints = ON").await?;
            }
            Access::Schema | Access::Merge => {}
        }
        Ok(Box::new(session))
    }
}

impl Sqlite {
    /// A statement may have failed while the triggers were off, and no rollback turns them on again.
    async fn restore_triggers(&mut self) -> Result<()> {
        if self.has_triggers_off { self.suspend(Suspension::Nothing).await.map(drop) } else { Ok(()) }
    }

    async fn insert(&mut self, load: &Load<'_>, rows: Range<usize>) -> Result<()> {
        let sql = load.insert(Engine::Sqlite, rows.len());
        let cell = |(position, value)| {
            let name = load.column(position).map_or("", |column| &column.name);
            values::cell_of(value).map_err(|error| error.context(format!("column `{name}`")))
        };
        let arguments =
            redo::Cell::bind(load.rows(rows.clone()).iter().enumerate().map(cell).collect::<Result<Vec<_>>>()?)?;
        self.long.make_room(&mut self.connection, &sql).await.map_err(classify)?;
        let done = sqlx::query_with(AssertSqlSafe(sql), arguments).execute(&mut self.connection).await;
        Load::check_count(done.map_err(classify)?.rows_affected(), rows.len())
    }
}

#[async_trait]
impl Session for Sqlite {
    async fn standing(&mut self) -> Result<Standing> {
        Ok(Standing { role: Role::Primary { timeline: 0 }, incarnation: String::new() })
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        self.connection.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await.map(drop).map_err(classify)
    }

    async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        if !query.inputs.is_empty() {
            let stored = Box::pin(self.store_inputs(query)).await?;
            let outcome = self.run(&stored, budget).await?;
            return Box::pin(self.drop_inputs(query)).await.map(|()| outcome);
        }
        let arguments = values::bind(&query.arguments)?;
        self.long.make_room(&mut self.connection, &query.sql).await.map_err(classify)?;
        let statement =
            self.connection.prepare(AssertSqlSafe(query.sql.as_str()).into_sql_str()).await.map_err(classify)?;
        let results = self.connection.fetch_many(statement.query_with(arguments)).map_err(classify).boxed();
        let decode = |row: &_, index| values::decode(query, row, index);
        Outcome::collect(
            query,
            budget,
            statement.columns(),
            results,
            values::describe,
            SqliteQueryResult::rows_affected,
            decode,
        )
        .await
    }

    async fn load(&mut self, load: &Load<'_>) -> Result<()> {
        for rows in load.statements() {
            let Err(error) = self.insert(load, rows.clone()).await else { continue };
            // After ON CONFLICT ROLLBACK, each further INSERT would commit.
            if load.may_narrow(&rows, &error) && native::in_transaction(&mut self.connection).await? {
                for row in rows.clone() {
                    self.insert(load, row..row + 1).await.map_err(|error| load.blame(row..row + 1, error))?;
                }
            }
            return Err(load.blame(rows, error));
        }
        Ok(())
    }

    async fn describe_query(&mut self, query: &Query) -> Result<Description> {
        if !query.inputs.is_empty() {
            let stored = self.store_inputs(query).await?;
            let description = self.describe_query(&stored).await;
            return self.drop_inputs(query).await.and(description);
        }
        self.connection.clear_cached_statements().await.map_err(classify)?;
        // A read makes the connection notice a changed schema.
        self.script("SELECT 1 FROM sqlite_schema LIMIT 1").await?;
        let statement = self.connection.prepare(AssertSqlSafe(query.sql.as_str()).into_sql_str()).await;
        let headings =
            statement.map_err(classify)?.columns().iter().map(|column| values::describe(query, column)).collect();
        Ok(Description { headings, parameters: Vec::new() })
    }

    async fn shapes(&mut self, probe: &Query, width: usize) -> Result<Vec<Shape>> {
        inputs::shapes(self, probe, width).await
    }

    /// The capture's own triggers are temporary, and so stay on.
    async fn run_triggers(&mut self, are_on: bool) -> Result<bool> {
        self.has_triggers_off = !are_on;
        native::run_triggers(&mut self.connection, are_on).await.map(|()| true)
    }

    async fn suspend(&mut self, what: Suspension) -> Result<bool> {
        self.run_triggers(what == Suspension::Nothing).await?;
        self.script(&format!("PRAGMA ignore_check_constraints = {}", what != Suspension::Nothing)).await.map(|()| true)
    }

    async fn begin(&mut self, mode: &Mode, _: Option<Isolation>, first: &str) -> Result<()> {
        // A deferred transaction that reads and then writes can fail at once, despite the busy timeout.
        self.script(if matches!(mode, Mode::Read) { "BEGIN" } else { "BEGIN IMMEDIATE" }).await?;
        if let Some(known) = self.schema_version
            && integer(&mut self.connection, SCHEMA_VERSION).await? != known
        {
            // The pool reacts to this error code by opening a new connection.
            return Err(Code::ShardUnavailable.error("the schema has just changed"));
        }
        if let Some(capture) = &mut self.capture {
            capture.begin(&mut self.connection, matches!(mode, Mode::TwoPhase(_))).await?;
        }
        if first.is_empty() { Ok(()) } else { self.script(first).await }
    }

    /// Reading the schema's version at BEGIN has already taken the snapshot.
    async fn snapshot(&mut self) -> Result<()> {
        Ok(())
    }

    /// No locks are needed, because SQLite has only one writer at a time.
    async fn lock_keys(&mut self, _: &[u16]) -> Result<()> {
        Ok(())
    }

    /// SQLite has only one writer at a time, but a reader's writes would go through another connection.
    fn refuses_stale_writes(&self) -> bool {
        self.capture.is_some()
    }

    async fn savepoint(&mut self, verb: Savepoint, number: u64) -> Result<()> {
        self.restore_triggers().await?;
        self.script(&verb.sql(number)).await?;
        match &mut self.capture {
            Some(capture) => capture.follow(&mut self.connection, verb, number).await,
            None => Ok(()),
        }
    }

    /// SQLite has no functions of users, and no query can write.
    async fn has_written(&mut self) -> Result<bool> {
        Ok(false)
    }

    async fn prepare(&mut self) -> Result<Vec<u8>> {
        native::check_can_commit(&mut self.connection).await?;
        let capture = self.capture.as_mut().ok_or_else(|| Code::Internal.error("no branch is open"))?;
        capture.finish(&mut self.connection).await?.encode()
    }

    async fn commit(&mut self) -> Result<()> {
        if let Some(capture) = &mut self.capture {
            capture.end(&mut self.connection).await?;
        }
        self.connection.execute("COMMIT").await.map(drop).map_err(classify_commit)
    }

    async fn rollback(&mut self) -> Result<()> {
        self.restore_triggers().await?;
        // A failed `INSERT OR ROLLBACK` has already ended the transaction.
        if native::in_transaction(&mut self.connection).await? { self.script("ROLLBACK").await } else { Ok(()) }
    }

    async fn prepared(&mut self) -> Result<Vec<(String, Option<Duration>)>> {
        Ok(Vec::new())
    }

    async fn resolve(&mut self, _: &str, _: &Serial, _: bool) -> Result<()> {
        Err(Code::Internal.error("SQLite keeps no prepared branches"))
    }

    async fn replay(&mut self, redo: &[u8]) -> Result<()> {
        redo::Redo::decode(redo)?.apply(&mut self.connection).await
    }

    /// SQLite deletes a dropped table's rows first, which cascades to other tables. The other engines refuse such a
    /// drop.
    async fn check_drop(&mut self, table: &str) -> Result<()> {
        match self.own(catalog::REFERRERS, &[table, table]).await?.first() {
            Some(child) => {
                Err(Code::StatementFailed.error(format!("a foreign key of `{}` refers to `{table}`", text(child, 0))))
            }
            None => Ok(()),
        }
    }

    async fn describe(&mut self, schema: Option<&str>, table: &str) -> Result<Option<Table>> {
        if schema.is_some_and(|schema| !schema.eq_ignore_ascii_case("main")) {
            return Ok(None);
        }
        catalog::describe(self, table).await
    }

    async fn reactions(&mut self, _: Option<&str>, table: &str) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::REACTIONS, &[table, table]).await
    }

    async fn views(&mut self) -> Result<Vec<Vec<Value>>> {
        self.own("SELECT name, sql FROM sqlite_schema WHERE type = 'view'", &[]).await
    }

    async fn hazards(&mut self) -> Result<Vec<Vec<Value>>> {
        Ok(Vec::new())
    }

    async fn warnings(&mut self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    async fn abandon(self: Box<Self>) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.connection.close().await;
    }
}

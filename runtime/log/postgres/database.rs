//! Connections to the shared log's database, and its tables.

use crate::config::{self, ShardUrl};
use crate::error::{Code, Error, Result};
use crate::servers::postgres::{Server, Tenure, UNSAFE_SETTINGS, await_standbys, create_restore_point, with_warnings};
use crate::servers::{Epoch, Host, Primary, Standing};
use anyhow::Context;
use parking_lot::Mutex;
use sqlx::postgres::{PgConnection, PgRow};
use sqlx::{Connection, Execute, Executor, FromRow, Postgres};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// The format version of the `shardwright_log*` tables.
const FORMAT: i32 = 1;
const READERS: usize = 6;
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The time limit for a call that may carry a plugin, or a page of large records.
pub const LONG_PATIENCE: Duration = Duration::from_secs(30);

/// A plan that is made while the table is small must not scan it once it is large.
const SET_UP: &str = "SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan; SET jit = off; \
    SET default_transaction_isolation = 'read committed'; SET statement_timeout = 0; SET lock_timeout = '4s'";

pub trait Row: for<'r> FromRow<'r, PgRow> + Send {}

impl<T: for<'r> FromRow<'r, PgRow> + Send> Row for T {}

pub struct LogHost(Server);

#[async_trait::async_trait]
impl Host for LogHost {
    type Connection = (PgConnection, Tenure);
    /// The connection's name in `pg_stat_activity`.
    type Purpose = str;

    async fn connect(&self, name: Option<&str>) -> Result<Self::Connection> {
        let (mut connection, tenure) = self.0.connect(name).await.map_err(unavailable)?;
        connection.execute(SET_UP).await.map_err(unavailable)?;
        Ok((connection, tenure))
    }

    async fn standing((connection, tenure): &mut Self::Connection) -> Result<Standing> {
        tenure.standing(connection).await.map_err(unavailable)
    }
}

fn unavailable(error: sqlx::Error) -> Error {
    Code::LogUnavailable.error(error)
}

pub struct Database {
    pub primary: Primary<LogHost>,
    pub location: String,
    idle: Mutex<Vec<(PgConnection, Epoch)>>,
    turns: Semaphore,
}

/// One connection, which is made anew after any call that fails or is cancelled, and after a failover.
#[derive(Default)]
pub struct Line(Option<(PgConnection, Epoch)>);

impl Line {
    /// The epoch of the server that has answered the last call.
    pub fn epoch(&self) -> Epoch {
        self.0.as_ref().map(|(_, epoch)| *epoch).unwrap_or_default()
    }
}

impl Database {
    pub fn new(settings: &config::SharedLog) -> anyhow::Result<Self> {
        let ShardUrl::Postgres(urls) = &settings.url else { anyhow::bail!("a shared log is in PostgreSQL") };
        let hosts = Server::all(urls).context("the url of [log]")?.into_iter().map(LogHost);
        let primary = Primary::new(settings.url.hosts().into_iter().zip(hosts), false, || {});
        Ok(Self { primary, location: settings.url.location(), idle: Mutex::default(), turns: Semaphore::new(READERS) })
    }

    pub fn lost(&self, cause: impl std::fmt::Display) -> Error {
        Code::LogUnavailable.error(format!(
            "this node cannot use the log at {}, and takes no work until it can: {cause}",
            self.location
        ))
    }

    async fn within<T>(&self, patience: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| self.lost(format!("no answer within {} s", patience.as_secs()));
        timeout(patience, call).await.map_err(late)?.map_err(|error| self.lost(error))
    }

    async fn dial(&self, name: &str) -> Result<(PgConnection, Epoch)> {
        let ((connection, _), epoch) = self.within(PATIENCE, self.primary.connect(name)).await?;
        Ok((connection, epoch))
    }

    /// Opens a connection to the primary.
    pub async fn connect(&self) -> Result<PgConnection> {
        Ok(self.dial("shardwright").await?.0)
    }

    /// Returns once the synchronous standbys have what the statement has written. The statement must be safe to repeat,
    /// since an idle connection may have died long ago. `name` shows in `pg_stat_activity`.
    pub async fn call<'q, T: Row, Statement: Execute<'q, Postgres> + 'q>(
        &self,
        (Line(kept), name): (&mut Line, &str),
        patience: Duration,
        statement: impl Fn() -> Statement,
    ) -> Result<Vec<T>> {
        loop {
            let old = kept.take().filter(|(_, epoch)| *epoch == self.primary.epoch());
            let is_old = old.is_some();
            let (mut connection, epoch) = match old {
                Some(old) => old,
                None => self.dial(name).await?,
            };
            let fetch = async {
                let (rows, was_warned) = with_warnings(connection.fetch_all(statement())).await.map_err(unavailable)?;
                if was_warned {
                    await_standbys(&mut connection).await.map_err(unavailable)?;
                }
                Ok(rows)
            };
            let fetched = tokio::select! {
                biased;
                fetched = self.within(patience, fetch) => fetched,
                replaced = self.primary.ended(epoch) => Err(self.lost(replaced)),
            };
            match fetched {
                Ok(rows) => {
                    *kept = Some((connection, epoch));
                    return rows.iter().map(|row| T::from_row(row).map_err(|error| self.lost(error))).collect();
                }
                Err(_) if is_old => self.idle.lock().clear(),
                Err(error) => return Err(error),
            }
        }
    }

    /// As [`Self::call`], on a connection that all share.
    pub async fn ask<'q, T: Row, Statement: Execute<'q, Postgres> + 'q>(
        &self,
        statement: impl Fn() -> Statement,
    ) -> Result<Vec<T>> {
        let _turn =
            timeout(LONG_PATIENCE, self.turns.acquire()).await.map_err(|_| self.lost("its connections are busy"))?;
        let mut line = Line(self.idle.lock().pop());
        let answer = self.call((&mut line, "shardwright"), LONG_PATIENCE, statement).await;
        self.idle.lock().extend(line.0);
        answer
    }

    /// Whether the database has a log that this release can read.
    pub async fn has_tables(connection: &mut PgConnection) -> anyhow::Result<bool> {
        let exists = sqlx::query_scalar("SELECT to_regclass('shardwright_log_state') IS NOT NULL");
        if !exists.fetch_one(&mut *connection).await? {
            return Ok(false);
        }
        let format: i32 = sqlx::query_scalar("SELECT format FROM shardwright_log_state").fetch_one(connection).await?;
        anyhow::ensure!(format <= FORMAT, "its tables were made by a newer release of Shardwright; run that release");
        Ok(true)
    }

    /// Begins a transaction, and creates the tables if they are missing. No other node can create them until it ends.
    pub async fn begin_with_tables(connection: &mut PgConnection) -> anyhow::Result<sqlx::PgTransaction<'_>> {
        let mut transaction = connection.begin().await?;
        // The advisory lock's key is "SWlg" in ASCII. A node that freezes here must not keep the others from starting.
        let alone = "SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL lock_timeout = '60s'; \
            SELECT pg_advisory_xact_lock(1398238311, 0)";
        transaction.execute(alone).await?;
        if !Self::has_tables(&mut transaction).await? {
            transaction.execute(include_str!("schema.sql")).await.context("cannot create its tables")?;
            let state = sqlx::query("INSERT INTO shardwright_log_state (format, secret) VALUES ($1, $2)");
            state.bind(FORMAT).bind(hex::encode(rand::random::<[u8; 32]>())).execute(&mut *transaction).await?;
        }
        Ok(transaction)
    }

    /// Lists the server settings that break a promise, each with its remedy.
    pub async fn warnings(&self) -> Result<Vec<String>> {
        let sql = "SELECT current_setting('autovacuum') = 'off', \
            current_setting('synchronous_standby_names') = '' AND EXISTS (SELECT FROM pg_stat_replication)";
        let (no_vacuum, lags) = self.ask(|| sql).await?.pop().unwrap_or_default();
        let checks = [
            (no_vacuum, "the log's tables will grow without end: set `autovacuum = on` in postgresql.conf"),
            (lags, "a failover to a replica can lose the log's decisions: set `synchronous_standby_names`"),
        ];
        let own = checks.into_iter().filter(|(wrong, _)| *wrong).map(|(_, warning)| warning.into());
        let general = self.ask::<(String,), _>(|| UNSAFE_SETTINGS).await?;
        Ok(general.into_iter().map(|(warning,)| warning).chain(own).collect())
    }

    pub async fn create_restore_point(&self, name: &str) -> Result<String> {
        let created = create_restore_point(&mut self.connect().await?, name).await;
        created.map_err(|error| Code::StatementFailed.error(format!("the log at {}: {error}", self.location)))
    }
}

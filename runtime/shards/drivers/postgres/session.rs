//! Connects to PostgreSQL, and carries out the calls of a [`Session`] there.

use super::connection::{Postgres, PostgresServer};
use super::errors::{self, classify, classify_commit};
use super::{catalog, copy, inputs, pipeline, statement};
use crate::engine::Isolation;
use crate::error::{Code, Result};
use crate::ids::Serial;
use crate::servers::Standing;
use crate::servers::postgres::{self, POOLED, Server};
use crate::shards::connections::{
    Access, Blocker, Connector, FencingLock, INSERT_MARKER, Mode, Open, Session, in_doubt,
};
use crate::shards::data::{Budget, Description, Load, Outcome, Query, Shape, Table, number, text};
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use async_trait::async_trait;
use sqlx::{AssertSqlSafe, Connection, Executor, Row};
use std::time::Duration;

/// A prepared transaction blocks as process 0. One that waits for a row's `tuple` lock only queues
/// behind another waiter, so it is also listed with those that the other waits for.
const LOCK_WAITS: &str = "WITH waits AS (SELECT l.pid, b AS blocker, l.locktype, l.transactionid \
        FROM pg_locks l, unnest(pg_blocking_pids(l.pid)) b WHERE NOT l.granted) \
    SELECT w.pid, w.blocker, p.gid FROM waits w LEFT JOIN pg_prepared_xacts p ON p.transaction = w.transactionid \
    UNION ALL SELECT w.pid, first.blocker, NULL FROM waits w JOIN waits first ON first.pid = w.blocker \
        WHERE w.locktype = 'tuple' AND first.locktype = 'transactionid' AND first.blocker <> w.pid";

/// The first half of our advisory locks' keys: "SWev" in ASCII.
const KEY_LOCK_CLASS: i32 = 0x5357_6576;

impl PostgresServer {
    /// Gives a connector for each of a URL's hosts.
    pub fn all(urls: &[url::Url], branch_prefix: &str) -> Result<Vec<Box<dyn Connector>>> {
        let connector =
            |host| Box::new(Self { host, prefix: branch_prefix.into(), abandoned: Default::default() }) as _;
        Ok(Server::all(urls).map_err(classify)?.into_iter().map(connector).collect())
    }
}

#[async_trait]
impl Connector for PostgresServer {
    async fn connect(&self, _: Access) -> Result<Box<dyn Session>> {
        let (mut connection, tenure) = self.host.connect(None).await.map_err(classify)?;
        // Lets a backend that waits for a lock notice that we died. Not every version and platform has it.
        let _ = connection.execute("SET client_connection_check_interval = 1000").await;
        let own = "SELECT pid, (extract(epoch FROM backend_start) * 1000)::int8 FROM pg_stat_activity WHERE pid = pg_backend_pid()";
        let row = connection.fetch_one(own).await.map_err(classify)?;
        let (pid, started): (i32, i64) = (row.try_get(0).map_err(classify)?, row.try_get(1).map_err(classify)?);
        let terminate = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
             WHERE pid = {pid} AND (extract(epoch FROM backend_start) * 1000)::int8 = {started}"
        );
        let (server, pid) = (self.clone(), pid.unsigned_abs().into());
        Ok(Box::new(Postgres {
            connection,
            tenure,
            long: LongStatements::default(),
            server,
            open: Open::Nothing,
            commits_reads: false,
            pid,
            terminate,
            stale: false,
            marker_insert: None,
            named: Default::default(),
        }))
    }
}

#[async_trait]
impl Session for Postgres {
    async fn standing(&mut self) -> Result<Standing> {
        self.tenure.standing(&mut self.connection).await.map_err(classify)
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        match self.open {
            Open::Nothing => self.send_replicated(sql).await,
            _ => self.send(sql).await.map_err(classify),
        }
    }

    async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        statement::run(self, query, budget).await
    }

    async fn run_at_once(&mut self, queries: &[&Query]) -> Result<Vec<Outcome>> {
        pipeline::run(self, queries).await
    }

    async fn load(&mut self, load: &Load<'_>) -> Result<()> {
        copy::copy(self, load).await
    }

    async fn describe_query(&mut self, query: &Query) -> Result<Description> {
        statement::describe(self, query).await
    }

    async fn shapes(&mut self, probe: &Query, width: usize) -> Result<Vec<Shape>> {
        inputs::shapes(self, probe, width).await
    }

    /// Only a superuser may, or a user who has been granted the setting. A refusal must not fail the transaction.
    async fn run_triggers(&mut self, are_on: bool) -> Result<bool> {
        let role = if are_on { "DEFAULT" } else { "replica" };
        match self.script(&format!("SAVEPOINT t; SET LOCAL session_replication_role = {role}; RELEASE t")).await {
            Err(error) if error.code != Code::ShardUnavailable => {
                self.script("ROLLBACK TO t; RELEASE t").await.map(|()| false)
            }
            set => set.map(|()| true),
        }
    }

    async fn begin(&mut self, mode: &Mode, isolation: Option<Isolation>, first: &str) -> Result<()> {
        if self.stale {
            return Err(Code::ShardUnavailable.error("the connection's statements are out of date"));
        }
        let begin = if matches!(mode, Mode::Read) { "BEGIN READ ONLY" } else { "BEGIN" };
        let isolation = if matches!(mode, Mode::Upkeep) { Some(Isolation::ReadCommitted) } else { isolation };
        let level = isolation.map(|level| format!(" ISOLATION LEVEL {}", level.keywords())).unwrap_or_default();
        self.commits_reads = matches!((mode, isolation), (Mode::Read, Some(Isolation::Serializable)));
        self.open = match mode {
            Mode::Read | Mode::Local | Mode::Upkeep => Open::Local,
            Mode::TwoPhase(serial) => Open::Branch(format!("{}{serial}", self.server.prefix)),
        };
        // The marker's statement has this connection's own name, and so fails on another server process as well.
        let is_checked = self.marker_insert.as_ref().is_some_and(|insert| first.starts_with(insert));
        let check = if is_checked { String::new() } else { self.tenure.check_sql() };
        let begun = self.send(&format!("{begin}{level}; {check}; {first}")).await;
        begun.map_err(|error| match errors::is_unknown_to_process(&error) {
            true => Code::ShardMisconfigured.error(POOLED),
            false => classify(error),
        })
    }

    /// Planning the INSERT anew would cost more than running it.
    async fn marker_insert(&mut self) -> Result<&str> {
        if self.marker_insert.is_none() {
            let name = format!("shardwright_commits_{}", self.tenure.token);
            // The verb is in lower case, so that a search of the server's log for two-phase commits does not find it.
            self.send(&format!("prepare {name} AS {INSERT_MARKER} ($1, $2, $3, $4)")).await.map_err(classify)?;
            self.marker_insert = Some(format!("EXECUTE {name}"));
        }
        Ok(self.marker_insert.as_deref().unwrap_or_default())
    }

    async fn snapshot(&mut self) -> Result<()> {
        self.script("SELECT").await
    }

    /// Uses advisory locks, because a prepared transaction keeps them, and unlike row locks they never cause a
    /// serialization failure.
    async fn lock_keys(&mut self, locks: &[u16]) -> Result<()> {
        let lock = |number| format!("SELECT pg_advisory_xact_lock({KEY_LOCK_CLASS}, {number});");
        self.script(&String::from_iter(locks.iter().map(lock))).await
    }

    fn refuses_stale_writes(&self) -> bool {
        true
    }

    fn backend(&self) -> Option<u64> {
        Some(self.pid)
    }

    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>> {
        let rows = self.own(LOCK_WAITS, &[]).await?;
        let wait = |row: &Vec<Value>| {
            let blocker = match number(row, 1) {
                0 => Blocker::Prepared(text(row, 2).strip_prefix(&*self.server.prefix)?.parse().ok()?),
                pid => Blocker::Backend(pid as u64),
            };
            Some((number(row, 0) as u64, blocker))
        };
        Ok(rows.iter().filter_map(wait).collect())
    }

    /// A transaction gets its id with its first write or row lock.
    async fn has_written(&mut self) -> Result<bool> {
        Ok(!self.own("SELECT 1 WHERE pg_catalog.txid_current_if_assigned() IS NOT NULL", &[]).await?.is_empty())
    }

    async fn prepare(&mut self) -> Result<Vec<u8>> {
        let Open::Branch(gid) = &self.open else { return Err(Code::Internal.error("no branch is open")) };
        let gid = gid.clone();
        // In an aborted or absent transaction, PREPARE and COMMIT report success. SAVEPOINT does not.
        let prepare = format!("{}; SAVEPOINT g; PREPARE TRANSACTION '{gid}'", self.tenure.before_commit);
        let was_warned = self.send_listening(&prepare).await.map_err(classify)?;
        self.open = Open::Prepared(gid);
        if was_warned {
            self.await_standbys().await?;
        }
        Ok(Vec::new())
    }

    async fn commit(&mut self) -> Result<()> {
        let sql = match std::mem::replace(&mut self.open, Open::Nothing) {
            Open::Prepared(gid) => format!("COMMIT PREPARED '{gid}'"),
            _ => format!("{}; SAVEPOINT g; COMMIT", self.tenure.before_commit),
        };
        let was_warned = self.send_listening(&sql).await.map_err(classify_commit)?;
        if was_warned { self.await_standbys().await.map_err(in_doubt) } else { Ok(()) }
    }

    async fn rollback(&mut self) -> Result<()> {
        let sql = match std::mem::replace(&mut self.open, Open::Nothing) {
            Open::Prepared(gid) => &format!("ROLLBACK PREPARED '{gid}'"),
            _ if self.commits_reads => "COMMIT",
            _ => "ROLLBACK",
        };
        // A rollback need not reach the standbys, since recovery would repeat it.
        self.send(sql).await.map_err(classify)
    }

    async fn prepared(&mut self) -> Result<Vec<(String, Option<Duration>)>> {
        let sql = "SELECT gid, greatest(0, extract(epoch FROM now() - prepared) * 1000)::bigint FROM pg_prepared_xacts \
            WHERE database = current_database()";
        let branch = |row: &Vec<Value>| (text(row, 0).into(), Some(Duration::from_millis(number(row, 1) as u64)));
        Ok(self.own(sql, &[]).await?.iter().map(branch).collect())
    }

    async fn resolve(&mut self, prefix: &str, serial: &Serial, commit: bool) -> Result<()> {
        self.script(&format!("{} PREPARED '{prefix}{serial}'", if commit { "COMMIT" } else { "ROLLBACK" })).await
    }

    async fn end_abandoned(&mut self) -> Result<()> {
        for terminate in self.server.abandoned.all() {
            self.script(&terminate).await?;
            self.server.abandoned.ended(&terminate);
        }
        Ok(())
    }

    async fn take_fencing_lock(&mut self, FencingLock(class, object): FencingLock) -> Result<()> {
        self.script(&format!("SELECT pg_advisory_lock_shared({class}, {object})")).await
    }

    async fn end_lock_holders(&mut self, FencingLock(class, object): FencingLock) -> Result<usize> {
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_locks \
            WHERE locktype = 'advisory' AND objsubid = 2 AND classid::text = ? AND objid::text = ?";
        Ok(self.own(sql, &[&class.to_string(), &object.to_string()]).await?.len())
    }

    async fn describe(&mut self, schema: Option<&str>, table: &str) -> Result<Option<Table>> {
        catalog::describe(self, schema, table).await
    }

    async fn reactions(&mut self, schema: Option<&str>, table: &str) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::REACTIONS, &[&catalog::quoted(schema, table)]).await
    }

    async fn views(&mut self) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::VIEWS, &[]).await
    }

    async fn hazards(&mut self) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::HAZARDS, &[]).await
    }

    async fn create_restore_point(&mut self, name: &str) -> Result<Option<String>> {
        postgres::create_restore_point(&mut self.connection, name).await.map(Some).map_err(classify)
    }

    async fn warnings(&mut self) -> Result<Vec<String>> {
        let cannot_prepare = self.own("SELECT 1 WHERE current_setting('max_prepared_transactions') = '0'", &[]).await?;
        let others = self.own(postgres::UNSAFE_SETTINGS, &[]).await?;
        let others = others.iter().map(|row| text(row, 0).into());
        Ok(cannot_prepare.iter().map(|_| errors::NO_PREPARED_TRANSACTIONS.into()).chain(others).collect())
    }

    async fn abandon(self: Box<Self>) {
        let Self { connection, server, terminate, .. } = *self;
        drop(connection);
        server.abandoned.add(&terminate);
        if let Ok(mut other) = server.open().await {
            if other.execute(sqlx::raw_sql(AssertSqlSafe(&*terminate))).await.is_ok() {
                server.abandoned.ended(&terminate);
            }
            let _ = other.close().await;
        }
    }
}

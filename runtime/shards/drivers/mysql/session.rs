//! Connects to MySQL, and carries out the calls of a [`Session`] there.

use super::connection::{MySql, MySqlServer, send};
use super::errors::{self, classify, classify_commit};
use super::owners::{evict, find_owner};
use super::settings::{self, REFUSE_IF_DEMOTED};
use super::{catalog, inputs, suspension, values};
use crate::engine::{Engine, Isolation};
use crate::error::{Code, Result};
use crate::ids::Serial;
use crate::servers::Standing;
use crate::shards::connections::{Access, Blocker, Connector, FencingLock, Mode, Open, Session, Suspension, in_doubt};
use crate::shards::data::{Budget, Description, Load, Outcome, Query, Shape, Table, number};
use crate::shards::drivers::long_statements::LongStatements;
use crate::value::Value;
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::mysql::MySqlQueryResult;
use sqlx::{AssertSqlSafe, Connection, Executor, SqlSafeStr, Statement};
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

/// The queries for lock waits on MariaDB and on MySQL. Both servers refresh these tables only if nobody has read them
/// for 100 ms. MariaDB gives the id 0 to every transaction without a write lock, so such a blocker counts only if it is
/// the only one.
const LOCK_WAITS: [&str; 2] = [
    "SELECT r.trx_mysql_thread_id, b.trx_mysql_thread_id FROM information_schema.innodb_lock_waits w \
     JOIN information_schema.innodb_trx r ON r.trx_id = w.requesting_trx_id AND r.trx_requested_lock_id = w.requested_lock_id \
     JOIN information_schema.innodb_trx b ON b.trx_id = w.blocking_trx_id \
     WHERE b.trx_id <> 0 OR (b.trx_rows_locked > 0 AND b.trx_mysql_thread_id <> r.trx_mysql_thread_id AND 1 = \
     (SELECT count(*) FROM information_schema.innodb_trx WHERE trx_id = 0 AND trx_rows_locked > 0))",
    "SELECT r.processlist_id, b.processlist_id FROM performance_schema.data_lock_waits w \
     JOIN performance_schema.threads r ON r.thread_id = w.requesting_thread_id \
     JOIN performance_schema.threads b ON b.thread_id = w.blocking_thread_id",
];

#[async_trait]
impl Connector for MySqlServer {
    async fn connect(&self, _: Access) -> Result<Box<dyn Session>> {
        let owner = format!("{}{:016x}", self.prefix, rand::random::<u64>());
        let mut connection = self.open().await?;
        let inherited = settings::pin(&mut connection).await?;
        let checks_snapshot = inherited.get("innodb_snapshot_isolation").map(|_| false);
        let logs_only_statements = inherited.get("binlog_format").is_some_and(|format| format == "STATEMENT");
        send(&mut connection, &format!("DO GET_LOCK('{owner}', 0)")).await.map_err(classify)?;
        let id = find_owner(&mut connection, &owner).await?.unwrap_or_default();
        let (long, server, detached) = (LongStatements::default(), self.clone(), BTreeSet::new());
        let (open, writes_before) = (Open::Nothing, 0);
        Ok(Box::new(MySql {
            connection,
            long,
            server,
            open,
            id,
            checks_snapshot,
            logs_only_statements,
            writes_before,
            owner,
            detached,
            is_suspended: false,
        }))
    }
}

impl MySql {
    async fn insert(&mut self, load: &Load<'_>, rows: Range<usize>) -> Result<()> {
        let (sql, arguments) = (load.insert(Engine::MySql, rows.len()), values::bind_values(load.rows(rows.clone()))?);
        self.long.make_room(&mut self.connection, &sql).await.map_err(classify)?;
        let done = sqlx::query_with(AssertSqlSafe(sql), arguments).execute(&mut self.connection).await;
        Load::check_count(done.map_err(classify)?.rows_affected(), rows.len())
    }

    /// Counts the rows that this connection has written. Some servers count those of a query's own temporary tables too.
    async fn count_writes(&mut self) -> Result<u64> {
        let counters = ["handler_write", "handler_update", "handler_delete"];
        let counts = settings::show(&mut self.connection, "SESSION STATUS", &counters).await?;
        Ok(counts.values().flat_map(|count| count.parse::<u64>()).sum())
    }
}

#[async_trait]
impl Session for MySql {
    async fn standing(&mut self) -> Result<Standing> {
        self.read_standing().await
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        send(&mut self.connection, sql).await.map_err(classify)
    }

    async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        let query = &*inputs::spelt(self, query).await?;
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
            MySqlQueryResult::rows_affected,
            decode,
        )
        .await
    }

    /// This uses INSERTs, because LOAD DATA LOCAL turns a bad value or a duplicate key into a warning.
    async fn load(&mut self, load: &Load<'_>) -> Result<()> {
        for rows in load.statements() {
            let Err(error) = self.insert(load, rows.clone()).await else { continue };
            for row in rows.clone().filter(|_| load.may_narrow(&rows, &error)) {
                self.insert(load, row..row + 1).await.map_err(|error| load.blame(row..row + 1, error))?;
            }
            return Err(load.blame(rows, error));
        }
        Ok(())
    }

    async fn describe_query(&mut self, query: &Query) -> Result<Description> {
        let query = &*inputs::spelt(self, query).await?;
        self.connection.clear_cached_statements().await.map_err(classify)?;
        let statement = self.connection.prepare(AssertSqlSafe(query.sql.as_str()).into_sql_str()).await;
        let statement = statement.map_err(classify)?;
        Ok(Description {
            headings: statement.columns().iter().map(|column| values::describe(query, column)).collect(),
            parameters: Vec::new(),
        })
    }

    async fn shapes(&mut self, probe: &Query, width: usize) -> Result<Vec<Shape>> {
        inputs::shapes(self, probe, width).await
    }

    async fn begin(&mut self, mode: &Mode, isolation: Option<Isolation>, first: &str) -> Result<()> {
        let (begin, open) = match mode {
            Mode::Read => ("START TRANSACTION READ ONLY".into(), Open::Local),
            Mode::Local | Mode::Upkeep => ("START TRANSACTION".into(), Open::Local),
            Mode::TwoPhase(serial) => {
                let xid = format!("'{serial}', '{}'", self.owner);
                (format!("XA START {xid}"), Open::Branch(xid))
            }
        };
        self.open = open;
        let isolation = match mode {
            // SERIALIZABLE would lock the latest rows. A snapshot alone is serializable beside writers that do.
            Mode::Read => isolation.map(|_| Isolation::RepeatableRead),
            // This makes a MIXED binary log hold rows. As a statement, a DELETE of markers may scan on a replica, and wait
            // there for a prepared branch whose commit comes later in that log, which stops the replica for good.
            Mode::Upkeep => (!self.logs_only_statements).then_some(Isolation::ReadCommitted),
            Mode::Local | Mode::TwoPhase(_) => isolation,
        };
        let mut script = Vec::new();
        let has_snapshot = matches!(isolation, Some(Isolation::RepeatableRead | Isolation::Snapshot));
        if self.checks_snapshot == Some(!has_snapshot) {
            self.checks_snapshot = Some(has_snapshot);
            script.push(format!("SET innodb_snapshot_isolation = {}", if has_snapshot { "ON" } else { "DEFAULT" }));
        }
        script.extend(isolation.map(|level| format!("SET TRANSACTION ISOLATION LEVEL {}", level.keywords())));
        // A write lock that blocks nobody gives the transaction an id, so that its read locks can be told from others'.
        let identify = "SELECT 1 FROM shardwright_identity WHERE log_id = '' FOR UPDATE";
        let identify = if isolation == Some(Isolation::Serializable) { identify } else { "" };
        script.extend([begin, identify.into(), first.into()].into_iter().filter(|sql| !sql.is_empty()));
        self.script(&script.join("; ")).await
    }

    /// XA has no WITH CONSISTENT SNAPSHOT, but the first read of any table does the same.
    async fn snapshot(&mut self) -> Result<()> {
        self.script("SELECT 1 FROM shardwright_identity LIMIT 1").await
    }

    async fn lock_keys(&mut self, locks: &[u16]) -> Result<()> {
        let slots = crate::ids::list(locks);
        self.script(&format!(
            "SELECT 1 FROM shardwright_event_locks FORCE INDEX (PRIMARY) WHERE slot IN ({slots}) FOR UPDATE"
        ))
        .await
    }

    fn refuses_stale_writes(&self) -> bool {
        self.checks_snapshot.is_some()
    }

    fn backend(&self) -> Option<u64> {
        Some(self.id)
    }

    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>> {
        let rows = match self.own(LOCK_WAITS[0], &[]).await {
            Err(error) if error.code != Code::ShardUnavailable => {
                self.own(LOCK_WAITS[1], &[]).await.map_err(|other| error.context(other))?
            }
            rows => rows?,
        };
        Ok(rows.iter().map(|row| (number(row, 0) as u64, Blocker::Backend(number(row, 1) as u64))).collect())
    }

    async fn watch_writes(&mut self) -> Result<()> {
        self.writes_before = self.count_writes().await?;
        Ok(())
    }

    async fn has_written(&mut self) -> Result<bool> {
        Ok(self.count_writes().await? != self.writes_before)
    }

    async fn prepare(&mut self) -> Result<Vec<u8>> {
        let Open::Branch(xid) = &self.open else { return Err(Code::Internal.error("no branch is open")) };
        let xid = xid.clone();
        let replicated = self.send_replicated(&format!("XA END {xid}; XA PREPARE {xid}")).await.map_err(classify)?;
        self.open = Open::Prepared(xid);
        replicated.map(|()| Vec::new())
    }

    async fn commit(&mut self) -> Result<()> {
        let sql = match &self.open {
            Open::Prepared(xid) => format!("XA COMMIT {xid}"),
            Open::Branch(xid) => format!("XA END {xid}; XA COMMIT {xid} ONE PHASE"),
            Open::Nothing | Open::Local => "COMMIT".into(),
        };
        // After a refusal the transaction is still open, and a rollback follows.
        let replicated = self.send_replicated(&sql).await.map_err(classify_commit)?;
        self.open = Open::Nothing;
        replicated.map_err(in_doubt)
    }

    async fn rollback(&mut self) -> Result<()> {
        // No rollback sets a variable back.
        self.suspend(Suspension::Nothing).await?;
        match std::mem::replace(&mut self.open, Open::Nothing) {
            Open::Branch(xid) => {
                // This fails if a deadlock has already ended the branch.
                let _ = self.script(&format!("XA END {xid}")).await;
                self.script(&format!("XA ROLLBACK {xid}")).await
            }
            Open::Prepared(xid) => self.script(&format!("{REFUSE_IF_DEMOTED}; XA ROLLBACK {xid}")).await,
            Open::Nothing | Open::Local => self.script("ROLLBACK").await,
        }
    }

    async fn prepared(&mut self) -> Result<Vec<(String, Option<Duration>)>> {
        Ok(self.xids().await?.into_iter().map(|xid| (xid, None)).collect())
    }

    async fn resolve(&mut self, prefix: &str, serial: &Serial, commit: bool) -> Result<()> {
        let owner = self.detach(prefix, serial).await?;
        let verb = if commit { "COMMIT" } else { "ROLLBACK" };
        self.script(&format!("{REFUSE_IF_DEMOTED}; XA {verb} '{serial}', '{owner}'")).await
    }

    async fn end_abandoned(&mut self) -> Result<()> {
        for owner in self.server.abandoned.all() {
            evict(&mut self.connection, &owner).await?;
            self.server.abandoned.ended(&owner);
        }
        Ok(())
    }

    /// A named lock cannot be shared, so each connection adds its own number to the name.
    async fn take_fencing_lock(&mut self, FencingLock(high, low): FencingLock) -> Result<()> {
        self.script(&format!("DO GET_LOCK(CONCAT('sw1:node:{high}:{low}:', CONNECTION_ID()), 0)")).await
    }

    async fn end_lock_holders(&mut self, FencingLock(high, low): FencingLock) -> Result<usize> {
        let sql = "SELECT id FROM information_schema.processlist WHERE IS_USED_LOCK(CONCAT(?, id)) IS NOT NULL";
        let holders = self.own(sql, &[&format!("sw1:node:{high}:{low}:")]).await?;
        for row in &holders {
            // The connection may have just ended by itself.
            let _ = self.script(&format!("KILL CONNECTION {}", number(row, 0))).await;
        }
        Ok(holders.len())
    }

    async fn describe(&mut self, schema: Option<&str>, table: &str) -> Result<Option<Table>> {
        let schema = schema.or(self.server.options.get_database()).unwrap_or_default().to_owned();
        catalog::describe(self, &schema, table).await
    }

    async fn reactions(&mut self, schema: Option<&str>, table: &str) -> Result<Vec<Vec<Value>>> {
        let schema = schema.or(self.server.options.get_database()).unwrap_or_default().to_owned();
        self.own(catalog::REACTIONS, &[&schema, table, &schema, table]).await
    }

    async fn views(&mut self) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::VIEWS, &[]).await
    }

    async fn suspend(&mut self, what: Suspension) -> Result<bool> {
        suspension::set(self, what).await.map(|()| true)
    }

    async fn guard_triggers(&mut self, schema: Option<&str>, table: &str, are_guarded: Option<bool>) -> Result<()> {
        let schema = schema.or(self.server.options.get_database()).unwrap_or_default().to_owned();
        suspension::guard_triggers(self, &schema, table, are_guarded).await
    }

    async fn check_last_read(&mut self) -> Result<()> {
        // The statement is sent as text, since Oracle's MySQL cannot prepare it.
        errors::check_warnings(&self.connection.fetch_all("SHOW WARNINGS").await.map_err(classify)?)
    }

    async fn hazards(&mut self) -> Result<Vec<Vec<Value>>> {
        self.own(catalog::HAZARDS, &[]).await
    }

    async fn warnings(&mut self) -> Result<Vec<String>> {
        self.unsafe_settings().await
    }

    async fn abandon(self: Box<Self>) {
        let Self { connection, server, owner, .. } = *self;
        drop(connection);
        server.abandoned.add(&owner);
        if let Ok(mut other) = server.open().await {
            if evict(&mut other, &owner).await.is_ok() {
                server.abandoned.ended(&owner);
            }
            let _ = other.close().await;
        }
    }
}

//! Opens PostgreSQL connections with pinned settings, and asks them for their server's standing.

mod warnings;

pub use warnings::with_warnings;

use super::{Role, Standing};
use sqlx::postgres::{PgConnectOptions, PgConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, Row};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub const POOLED: &str = "its connections share server processes, as behind PgBouncer in transaction mode, where one \
    could run another's statement; connect straight to PostgreSQL, or pool by session";

/// A connection inherits the settings of its server, database and role, and a reload changes those that it has not set
/// itself. sqlx sets `DateStyle`, `TimeZone`, `client_encoding` and `extra_float_digits` when it connects.
///
/// A commit must wait for the disks of the synchronous standbys, and its warnings must arrive: see [`with_warnings`].
/// The keep-alives free the locks of a runtime whose machine has vanished.
const PINNED: &str = "SET standard_conforming_strings = on; SET array_nulls = on; SET transform_null_equals = off; \
    SET IntervalStyle = postgres; SET bytea_output = hex; SET xmlbinary = base64; SET xmloption = content; \
    SET timezone_abbreviations = 'Default'; SET quote_all_identifiers = off; SET gin_fuzzy_search_limit = 0; \
    SET default_transaction_deferrable = off; SET client_min_messages = warning; \
    SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3; \
    SELECT set_config('synchronous_commit', \
        CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false)";

/// Lists the settings that break a promise and that no connection can pin, each with its remedy.
pub const UNSAFE_SETTINGS: &str = "SELECT format('%s: set `%s = %s` in postgresql.conf', danger, name, wanted) FROM (VALUES \
        ('fsync', 'on', 'a power cut can lose committed transactions'), \
        ('zero_damaged_pages', 'off', 'the rows of a damaged page would vanish without an error'), \
        ('ignore_checksum_failure', 'off', 'a damaged page would be read as if it were whole')) AS needs (name, wanted, danger) \
    WHERE current_setting(name) <> wanted";

/// A write that changes no table. A transaction waits for the disk and the standbys only if it has written.
const WRITE: &str = "SELECT pg_logical_emit_message(true, 'shardwright', '')";

/// The setting in which a connection leaves its token. A server process that has another token is shared.
const OWNER: &str = "coalesce(current_setting('shardwright.owner', true), '')";

/// One host of a URL.
#[derive(Clone)]
pub struct Server {
    pub options: Arc<PgConnectOptions>,
    /// The URL has other hosts, from which only the timeline may tell this one.
    has_rivals: bool,
    /// A test has found no transaction pooler before the server, and nothing has pointed to one since.
    is_direct: Arc<AtomicBool>,
}

/// Proves that a connection still has the server process that it began with.
pub struct Tenure {
    server: Server,
    pub token: String,
    /// Pins the settings again on which a commit depends, which a trigger or function may have changed.
    pub before_commit: String,
}

/// Gives the last row of a script.
async fn cells<const WIDTH: usize>(connection: &mut PgConnection, sql: &str) -> sqlx::Result<[String; WIDTH]> {
    // Plain text, because a prepared statement may be another client's behind a pooler.
    let rows = connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))).await?;
    let row = rows.last().ok_or(sqlx::Error::RowNotFound)?;
    let cells: Vec<String> = (0..WIDTH).map(|index| row.try_get(index)).collect::<sqlx::Result<_>>()?;
    cells.try_into().map_err(|_| sqlx::Error::RowNotFound)
}

async fn owner(connection: &mut PgConnection) -> sqlx::Result<String> {
    cells(connection, &format!("SELECT {OWNER}")).await.map(|[owner]| owner)
}

impl Server {
    /// Gives a server for each of a URL's hosts.
    pub fn all(urls: &[url::Url]) -> sqlx::Result<Vec<Self>> {
        let server = |url| {
            let options = PgConnectOptions::from_url(url)?.disable_statement_logging();
            let name = options.get_application_name().unwrap_or("shardwright").to_owned();
            let options = options.application_name(&name).into();
            Ok(Self { options, has_rivals: urls.len() > 1, is_direct: Arc::default() })
        };
        urls.iter().map(server).collect()
    }

    /// A pooler gives a second client the process that the first has left idle, and so the first gets another.
    async fn test_for_pooler(&self, first: &mut PgConnection, token: &str) -> sqlx::Result<bool> {
        let mut second = self.options.connect().await?;
        second.execute("BEGIN").await?;
        let is_direct = owner(&mut second).await?.is_empty() && owner(first).await? == token;
        second.execute("ROLLBACK").await?;
        second.close().await.map(|()| is_direct)
    }

    /// `name` shows in `pg_stat_activity`, in place of the URL's.
    pub async fn connect(&self, name: Option<&str>) -> sqlx::Result<(PgConnection, Tenure)> {
        let options = PgConnectOptions::clone(&self.options);
        let mut connection = name.into_iter().fold(options, PgConnectOptions::application_name).connect().await?;
        let token = format!("t{:016x}", rand::random::<u64>());
        let claim = format!(
            "{PINNED}; SET shardwright.{token} = on; \
             SELECT CASE {OWNER} WHEN '' THEN set_config('shardwright.owner', '{token}', false) ELSE '' END, \
                current_setting('synchronous_commit')"
        );
        let [owner, level] = cells(&mut connection, &claim).await?;
        let is_direct =
            owner == token && (self.is_direct.load(SeqCst) || self.test_for_pooler(&mut connection, &token).await?);
        self.is_direct.store(is_direct, SeqCst);
        if !is_direct {
            return Err(sqlx::Error::Configuration(POOLED.into()));
        }
        let before_commit = format!("SET synchronous_commit = {level}; SET client_min_messages = warning");
        Ok((connection, Tenure { server: self.clone(), token, before_commit }))
    }
}

impl Tenure {
    /// A statement that fails on another server process. It takes no snapshot, so it can follow any BEGIN.
    pub fn check_sql(&self) -> String {
        format!("SHOW shardwright.{}", self.token)
    }

    pub async fn standing(&self, connection: &mut PgConnection) -> sqlx::Result<Standing> {
        // The name of a WAL file starts with its timeline. Some hosted services have no such files.
        let timeline = if self.server.has_rivals { "left(pg_walfile_name(pg_current_wal_lsn()), 8)" } else { "'0'" };
        let sql = format!(
            "SELECT {OWNER}, CASE WHEN pg_is_in_recovery() THEN '' ELSE {timeline} END, \
                current_setting('default_transaction_read_only'), current_setting('session_replication_role'), \
                pg_postmaster_start_time() || ' ' || oid FROM pg_database WHERE datname = current_database()"
        );
        let [owner, timeline, read_only, replication_role, incarnation] = cells(connection, &sql).await?;
        self.server.is_direct.fetch_and(owner == self.token, SeqCst);
        let role = match u32::from_str_radix(&timeline, 16) {
            _ if !self.server.is_direct.load(SeqCst) => Role::Unsafe(POOLED),
            Err(_) => Role::Standby("that server is a standby, whose answers may be old"),
            _ if read_only == "on" => Role::Standby("that server is read-only, by `default_transaction_read_only`"),
            _ if replication_role == "replica" => Role::Unsafe(
                "`session_replication_role = replica` turns foreign keys and triggers off; reset it for this user",
            ),
            Ok(timeline) => Role::Primary { timeline },
        };
        Ok(Standing { role, incarnation })
    }
}

/// Waits until the synchronous standbys have all that the server has committed. Call it outside a transaction.
pub async fn await_standbys(connection: &mut PgConnection) -> sqlx::Result<()> {
    match with_warnings(connection.execute(WRITE)).await? {
        (_, true) => Err(std::io::Error::other("the wait for a synchronous standby was cancelled").into()),
        (_, false) => Ok(()),
    }
}

/// Gives the restore point's position in the write-ahead log. `name` must be safe in SQL.
pub async fn create_restore_point(connection: &mut PgConnection, name: &str) -> sqlx::Result<String> {
    // A restore point is not flushed by itself, but the commit of a later write takes it along.
    let sql = format!("SELECT pg_create_restore_point('{name}')::text");
    let [position] = cells(connection, &sql).await?;
    await_standbys(connection).await.map(|()| position)
}

//! Transfers as one would write them by hand over sqlx, with prepared statements, on connections of their own.
//!
//! Two-phase commit takes four round trips to each shard, the shards in parallel. It has no log, and so no recovery,
//! and no HTTP. SQLite cannot prepare, so there the two transactions simply commit side by side.

use super::work::{CREDIT, DEBIT, Teller, Tellers, Transfer, Workload};
use crate::config::{Config, ShardUrl};
use anyhow::{Context, ensure};
use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, MySqlConnection, PgConnection, SqliteConnection};
use std::sync::Arc;
use tokio::sync::Mutex;

const MYSQL_DEBIT: &str = "UPDATE bench_accounts SET balance = balance - ? WHERE id = ? AND balance >= ?";
const MYSQL_CREDIT: &str = "UPDATE bench_accounts SET balance = balance + ? WHERE id = ?";

enum Database {
    Postgres(PgConnection),
    MySql(MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Database {
    /// Connects to the first of the URL's hosts.
    async fn connect(url: &ShardUrl) -> sqlx::Result<Self> {
        match url {
            ShardUrl::Postgres(urls) => {
                PgConnectOptions::from_url(&urls[0])?.disable_statement_logging().connect().await.map(Self::Postgres)
            }
            ShardUrl::MySql(urls) => {
                MySqlConnectOptions::from_url(&urls[0])?.disable_statement_logging().connect().await.map(Self::MySql)
            }
            ShardUrl::Sqlite(path) => {
                let options = SqliteConnectOptions::new().filename(path).journal_mode(SqliteJournalMode::Wal);
                options
                    .synchronous(SqliteSynchronous::Full)
                    .disable_statement_logging()
                    .connect()
                    .await
                    .map(Self::Sqlite)
            }
        }
    }

    async fn send(&mut self, sql: String) -> anyhow::Result<()> {
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        match self {
            Self::Postgres(connection) => _ = connection.execute(sql).await?,
            Self::MySql(connection) => _ = connection.execute(sql).await?,
            Self::Sqlite(connection) => _ = connection.execute(sql).await?,
        }
        Ok(())
    }

    /// Says whether the account had the money.
    async fn add(&mut self, account: i64, change: i64) -> anyhow::Result<bool> {
        let (sql, amount) = (if change < 0 { DEBIT } else { CREDIT }, change.abs());
        let updated = match self {
            Self::Postgres(connection) => {
                connection.execute(sqlx::query(sql).bind(amount).bind(account)).await?.rows_affected()
            }
            Self::Sqlite(connection) => {
                connection.execute(sqlx::query(sql).bind(amount).bind(account)).await?.rows_affected()
            }
            Self::MySql(connection) => {
                let query = sqlx::query(if change < 0 { MYSQL_DEBIT } else { MYSQL_CREDIT }).bind(amount).bind(account);
                connection.execute(if change < 0 { query.bind(amount) } else { query }).await?.rows_affected()
            }
        };
        ensure!(updated == 1 || change < 0, "account {account} is missing");
        Ok(updated == 1)
    }

    async fn begin(&mut self, gid: Option<&str>) -> anyhow::Result<()> {
        self.send(match (&self, gid) {
            (Self::MySql(_), Some(gid)) => format!("XA START '{gid}'"),
            (Self::Sqlite(_), _) => "BEGIN IMMEDIATE".into(),
            _ => "BEGIN".into(),
        })
        .await
    }

    /// A branch that lacks the money stays open, and so costs no sync.
    async fn vote(&mut self, gid: &str, is_covered: bool) -> anyhow::Result<()> {
        match self {
            Self::MySql(_) if !is_covered => self.send(format!("XA END '{gid}'")).await,
            Self::Postgres(_) if !is_covered => Ok(()),
            Self::Postgres(_) => self.send(format!("PREPARE TRANSACTION '{gid}'")).await,
            Self::MySql(_) => self.send(format!("XA END '{gid}'; XA PREPARE '{gid}'")).await,
            Self::Sqlite(_) => Ok(()),
        }
    }

    async fn end(&mut self, gid: Option<&str>, is_prepared: bool, commits: bool) -> anyhow::Result<()> {
        let verb = if commits { "COMMIT" } else { "ROLLBACK" };
        self.send(match (&self, gid) {
            (Self::Postgres(_), Some(gid)) if is_prepared => format!("{verb} PREPARED '{gid}'"),
            (Self::MySql(_), Some(gid)) => format!("XA {verb} '{gid}'"),
            _ => verb.into(),
        })
        .await
    }
}

struct ByHand {
    /// All clients queue for a SQLite shard's one writer, which is faster than polling its lock.
    shards: Vec<Arc<Mutex<Database>>>,
    workload: Workload,
}

pub async fn connect(config: &Config, shards: &[String], workload: Workload) -> anyhow::Result<Tellers> {
    let mut tellers = Vec::from_iter((0..workload.clients).map(|_| ByHand { shards: Vec::new(), workload }));
    for id in shards {
        let shard = config.shards.iter().find(|shard| shard.id.as_ref() == id);
        let url = &shard.with_context(|| format!("--baseline needs shards with a url, and `{id}` has none"))?.url;
        let mut writer = None;
        for teller in &mut tellers {
            let database = match writer.filter(|_| matches!(url, ShardUrl::Sqlite(_))) {
                Some(shared) => shared,
                None => Arc::new(Mutex::new(Database::connect(url).await?)),
            };
            teller.shards.push(database.clone());
            writer = Some(database);
        }
    }
    Ok(tellers.into_iter().map(|teller| Box::new(teller) as _).collect())
}

impl ByHand {
    fn index_of(&self, account: i64) -> usize {
        account as usize % self.shards.len()
    }

    async fn uncoordinated(&self, Transfer { from, to, amount }: Transfer) -> anyhow::Result<bool> {
        let is_covered = self.shards[self.index_of(from)].lock().await.add(from, -amount).await?;
        Ok(is_covered && self.shards[self.index_of(to)].lock().await.add(to, amount).await?)
    }

    async fn local(&self, Transfer { from, to, amount }: Transfer) -> anyhow::Result<bool> {
        let mut shard = self.shards[self.index_of(from)].lock().await;
        shard.begin(None).await?;
        let commits = shard.add(from, -amount).await? && shard.add(to, amount).await?;
        shard.end(None, false, commits).await.map(|()| commits)
    }

    async fn in_two_phases(&self, Transfer { from, to, amount }: Transfer) -> anyhow::Result<bool> {
        let mut sides = [(from, -amount), (to, amount)];
        sides.sort_by_key(|(account, _)| self.index_of(*account));
        let mut first = self.shards[self.index_of(sides[0].0)].lock().await;
        let mut second = self.shards[self.index_of(sides[1].0)].lock().await;
        let gids = [(); 2].map(|()| format!("bench-{}", rand::random::<u64>()));
        // Clients that share rows would deadlock across the shards, unless they lock them in order.
        let (locked, has_locked) = tokio::sync::oneshot::channel::<()>();
        let voting_first = async {
            first.begin(Some(&gids[0])).await?;
            let is_covered = first.add(sides[0].0, sides[0].1).await?;
            drop(locked);
            first.vote(&gids[0], is_covered).await.map(|()| is_covered)
        };
        let voting_second = async {
            second.begin(Some(&gids[1])).await?;
            if self.workload.hot.is_some() {
                let _ = has_locked.await;
            }
            let is_covered = second.add(sides[1].0, sides[1].1).await?;
            second.vote(&gids[1], is_covered).await.map(|()| is_covered)
        };
        let votes = tokio::try_join!(voting_first, voting_second)?;
        let commits = votes == (true, true);
        tokio::try_join!(first.end(Some(&gids[0]), votes.0, commits), second.end(Some(&gids[1]), votes.1, commits))?;
        Ok(commits)
    }
}

#[async_trait::async_trait]
impl Teller for ByHand {
    async fn transfer(&mut self, transfer: Transfer) -> anyhow::Result<bool> {
        match self.workload {
            Workload { saga: true, .. } => self.uncoordinated(transfer).await,
            Workload { local: true, .. } => self.local(transfer).await,
            _ => self.in_two_phases(transfer).await,
        }
    }
}

//! A primary with a real standby, which a test promotes as Patroni and its kin would.

use super::database::is_oracles;
use super::{Cluster, Engine, PASSWORD, Server, bank, eventually};

#[derive(Clone, Copy, PartialEq)]
pub enum Replication {
    Synchronous,
    Asynchronous,
}

const MARIADB: &str = "--log-bin=binlog --relay-log=relay --log-slave-updates --sync-binlog=1";
const SEMI_SYNCHRONOUS: &str = "SET GLOBAL rpl_semi_sync_master_wait_point = AFTER_SYNC, \
    GLOBAL rpl_semi_sync_master_timeout = 100000000, GLOBAL rpl_semi_sync_master_enabled = ON";

/// Both servers have the database `shard`. They keep their two ports through all promotions.
pub struct Pair {
    pub primary: Server,
    pub standby: Server,
    replication: Replication,
}

impl Pair {
    pub async fn new(engine: Engine, replication: Replication) -> Self {
        assert!(!is_oracles(engine), "these tests set up MariaDB's replication");
        let options = if engine == Engine::MariaDb { format!("{MARIADB} --server-id=1") } else { String::new() };
        let (primary, standby) = (Server::with_options(engine, &options).await, Server::in_empty_folder(engine));
        primary.run("CREATE DATABASE shard").await;
        let mut pair = Self { primary, standby, replication };
        pair.attach_standby().await;
        pair
    }

    fn is_postgres(&self) -> bool {
        self.primary.engine == Engine::Postgres
    }

    /// Makes a new standby in the old one's place.
    pub async fn attach_standby(&mut self) {
        let port = self.standby.port;
        self.standby.kill();
        if self.is_postgres() {
            self.standby = self.primary.base_backup();
            self.standby.port = port;
            self.standby.start().await;
        } else {
            // The new replica replays the primary's whole binary log, and listens on its port only once it is read-only.
            let id = rand::random_range(2..1 << 30);
            let options = format!("{MARIADB} --server-id={id} --read-only --rpl-semi-sync-slave-enabled");
            self.standby = Server::with_options(Engine::MariaDb, &options).await;
            self.standby.kill();
            self.standby.port = port;
            self.standby.start().await;
            let source = format!("MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'app'", self.primary.port);
            let start = "MASTER_LOG_FILE = 'binlog.000001', MASTER_LOG_POS = 4, MASTER_USE_GTID = no";
            self.standby
                .run(&format!("CHANGE MASTER TO {source}, MASTER_PASSWORD = '{PASSWORD}', {start}; START SLAVE"))
                .await;
        }
        match self.replication {
            Replication::Asynchronous => {}
            _ if self.is_postgres() => self.primary.reload_with("synchronous_standby_names", "*").await,
            _ => drop(self.primary.run(SEMI_SYNCHRONOUS).await),
        }
        self.catch_up().await;
    }

    /// Waits until the standby has applied all that the primary has now.
    pub async fn catch_up(&self) {
        let has_applied = if self.is_postgres() {
            format!(
                "SELECT (pg_last_wal_replay_lsn() >= '{}')::int",
                self.primary.run("SELECT pg_current_wal_lsn()").await[0]
            )
        } else {
            let status = self.primary.run("SHOW MASTER STATUS").await;
            format!("SELECT master_pos_wait('{}', {}, 1) >= 0", status[0], status[1])
        };
        let has_caught_up = async || {
            if !self.is_postgres() {
                let status = self.standby.run("SHOW SLAVE STATUS").await;
                assert!(!status.iter().any(|cell| cell.to_lowercase().contains("error")), "{status:?}");
            }
            self.standby.run(&has_applied).await == ["1"]
        };
        eventually("the standby has caught up", has_caught_up).await;
    }

    /// The standby comes first, so that the primary has to be searched for.
    pub fn url(&self) -> String {
        self.primary.url("shard").replace('@', &format!("@127.0.0.1:{},", self.standby.port))
    }

    /// Makes this pair a shard's database. Call it again after a promotion, so that the test reads the new primary.
    pub fn serve(&self, cluster: &mut Cluster, shard: usize) {
        if !cluster.urls[shard].contains(',') {
            cluster.urls[shard] = self.url();
        }
        (cluster.engines[shard], cluster.direct_urls[shard]) = (self.primary.engine, self.primary.url("shard"));
    }

    /// A bank with the even accounts on this pair, and the odd ones in SQLite.
    pub async fn bank(&self, config: &str) -> Cluster {
        let mut cluster = Cluster::prepare(&[Engine::Sqlite; 2], &format!("{}{config}", bank::TABLES)).await;
        self.serve(&mut cluster, 0);
        cluster.start().await;
        bank::fill(&cluster).await;
        cluster
    }

    /// From now on the standby gets nothing more.
    pub async fn cut_off_standby(&mut self) {
        self.catch_up().await;
        if self.is_postgres() {
            self.standby.reload_with("primary_conninfo", "").await;
            let senders = "SELECT pg_terminate_backend(pid) FROM pg_stat_replication";
            eventually("the standby is cut off", async || self.primary.run(senders).await.is_empty()).await;
        } else {
            self.standby.run("STOP SLAVE IO_THREAD").await;
        }
    }

    /// Promotes the standby, whatever the primary does. The two swap their names.
    pub async fn promote(&mut self) {
        if self.is_postgres() {
            self.standby.reload_with("synchronous_standby_names", "").await;
            self.standby.run("SELECT pg_promote(false)").await;
            let is_promoted = async || self.standby.run("SELECT pg_is_in_recovery()").await == ["f"];
            eventually("the standby is promoted", is_promoted).await;
        } else {
            self.standby.run("STOP SLAVE IO_THREAD").await;
            let is_idle = async || {
                self.standby.run("SHOW SLAVE STATUS").await.iter().any(|cell| cell.contains("has read all relay log"))
            };
            eventually("the replica has applied its relay log", is_idle).await;
            self.standby.run("STOP SLAVE; RESET SLAVE ALL; SET GLOBAL read_only = OFF").await;
        }
        std::mem::swap(&mut self.primary, &mut self.standby);
    }

    pub async fn fail_over(&mut self) {
        self.primary.kill();
        self.promote().await;
    }

    /// Waits until a statement with this text waits for the synchronous standby, and gives its process.
    pub async fn waiting(&self, statement: &str) -> String {
        let sql =
            format!("SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%{statement}%'");
        let mut found = None;
        eventually(&format!("`{statement}` waits for the standby"), async || {
            found = self.primary.run(&sql).await.pop();
            found.is_some()
        })
        .await;
        found.unwrap()
    }
}

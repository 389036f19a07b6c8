//! One shard: its connections, its gate, and what recovery asks of it.

use super::breaker::Breaker;
use super::catalog::Catalog;
use super::fence::{Badged, Confirm};
use super::gate::Gate;
use super::merging::Known;
use super::occupancy::Occupancy;
use super::pool::{Pool, PoolUse};
use super::prepared::Sightings;
use super::session::{Access, Connector, Mode, branch_prefix};
use super::{Description, Marker, Query, Shape, mysql, postgres, sqlite};
use crate::config::{self, ShardUrl};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::{LogId, Serial, ShardId};
use crate::protocol::Durability;
use crate::value::Value;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

const UPKEEP_CONNECTIONS: usize = 2;
/// Two for the breaker and one for deadlock detection, and more than as many that are being closed.
const PROBE_CONNECTIONS: usize = 8;
const MERGE_CONNECTIONS: usize = 4;
const RELAY_CONNECTIONS: usize = 4;
const UPKEEP_TIMEOUT: Duration = Duration::from_secs(10);
const REPLAY_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Shard {
    pub id: ShardId,
    pub engine: Engine,
    pub location: String,
    pub gate: Gate,
    pub breaker: Breaker,
    pub occupancy: Occupancy,
    /// Tells of a commit that has put events into the outbox.
    pub published: tokio::sync::Notify,
    /// Of the last probe that was answered.
    pub latency: Mutex<Option<Duration>>,
    pub(super) sightings: Mutex<Sightings>,
    pub(super) counting: tokio::sync::Mutex<()>,
    pub(super) shown_waits: super::lock_waits::ShownWaits,
    pub(super) log: LogId,
    pub(super) connector: Arc<dyn Connector>,
    pub(super) readers: Arc<Pool>,
    pub(super) writers: Arc<Pool>,
    /// Apart from the others, so that recovery and planning go on while transactions wait for locks.
    pub(super) upkeep_readers: Arc<Pool>,
    pub(super) upkeep_writers: Arc<Pool>,
    pub(super) probes: Arc<Pool>,
    /// For merges, which run while their transactions hold connections.
    pub(super) mergers: Arc<Pool>,
    /// For moving and reading events.
    pub(super) relay: Arc<Pool>,
    pub(super) catalog: Catalog,
    pub(super) known_queries: Known<Description>,
    pub(super) known_shapes: Known<Vec<Shape>>,
}

impl Shard {
    pub(super) fn new(config: &config::Shard, log: &LogId, node: Option<Confirm>) -> Result<Self> {
        let prefix = branch_prefix(log, &config.id);
        let in_config = |error: crate::error::Error| error.context(format!("the url of shard `{}`", config.id));
        let connector: Arc<dyn Connector> = match &config.url {
            ShardUrl::Postgres(url) => Arc::new(postgres::Server::new(url, prefix).map_err(in_config)?),
            ShardUrl::MySql(url) => Arc::new(mysql::Server::new(url, prefix).map_err(in_config)?),
            ShardUrl::Sqlite(path) => Arc::new(sqlite::File::new(path)),
        };
        let engine = config.url.engine();
        let connector =
            if engine == Engine::Sqlite { connector } else { Badged::around(connector, log, &config.id, node) };
        let readers = Pool::new(&connector, Access::Read, config.max_connections);
        let upkeep_readers = Pool::new(&connector, Access::Read, UPKEEP_CONNECTIONS);
        let (writers, upkeep_writers) = if engine == Engine::Sqlite {
            // One writer at a time: queue for it here, fairly, rather than poll SQLite's lock.
            let writer = Pool::new(&connector, Access::Write, 1);
            (writer.clone(), writer)
        } else {
            (readers.clone(), upkeep_readers.clone())
        };
        Ok(Self {
            id: config.id.clone(),
            engine,
            location: config.url.location(),
            gate: Gate::default(),
            breaker: Breaker::default(),
            occupancy: Occupancy::default(),
            probes: Pool::new(&connector, Access::Read, PROBE_CONNECTIONS),
            mergers: Pool::new(&connector, Access::Merge, MERGE_CONNECTIONS),
            relay: Pool::new(&connector, Access::Read, RELAY_CONNECTIONS),
            published: tokio::sync::Notify::new(),
            latency: Mutex::default(),
            sightings: Mutex::default(),
            shown_waits: tokio::sync::Mutex::default(),
            counting: tokio::sync::Mutex::default(),
            log: log.clone(),
            connector,
            readers,
            writers,
            upkeep_readers,
            upkeep_writers,
            catalog: Catalog::default(),
            known_queries: Known::default(),
            known_shapes: Known::default(),
        })
    }

    pub fn durability(&self) -> Durability {
        self.connector.durability()
    }

    /// A branch that may write keeps all other writers out.
    pub fn has_one_writer(&self) -> bool {
        !Arc::ptr_eq(&self.readers, &self.writers)
    }

    pub(super) fn pool(&self, is_exclusive: bool) -> &Arc<Pool> {
        if is_exclusive { &self.writers } else { &self.readers }
    }

    pub fn pool_size(&self, is_exclusive: bool) -> usize {
        self.pool(is_exclusive).size
    }

    pub fn pools(&self) -> Vec<PoolUse> {
        let writer = self.has_one_writer().then_some(("writer", &self.writers));
        let own = [
            ("upkeep", &self.upkeep_readers),
            ("merges", &self.mergers),
            ("relay", &self.relay),
            ("probes", &self.probes),
        ];
        [("transactions", &self.readers)]
            .into_iter()
            .chain(writer)
            .chain(own)
            .map(|(name, pool)| pool.usage(name))
            .collect()
    }

    pub(super) async fn within<T>(&self, limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| Code::ShardUnavailable.error(format!("no answer within {}", humantime::format_duration(limit)));
        tokio::time::timeout(limit, work).await.map_err(late).flatten().map_err(|error| error.on(&self.id))
    }

    pub(super) async fn upkeep<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            hang = self.breaker.hung() => Err(hang),
            result = self.within(UPKEEP_TIMEOUT, work) => result,
        }
    }

    /// Reads the runtime's own tables.
    pub(super) async fn look_up(&self, query: &Query) -> Result<Vec<Vec<Value>>> {
        self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            let rows = session.rows(query).await;
            session.finish(rows)
        })
        .await
    }

    /// Starts a DELETE that locks only the rows whose keys it names. On MySQL, a scan would wait for open transactions' rows.
    pub(super) fn delete_by_key(&self, table: &str) -> String {
        match self.engine {
            Engine::MySql => format!("DELETE {table} FROM {table} FORCE INDEX (PRIMARY)"),
            Engine::Postgres | Engine::Sqlite => format!("DELETE FROM {table}"),
        }
    }

    /// Changes the runtime's own tables, in one transaction.
    pub(super) async fn commit_own(&self, sql: &str) -> Result<()> {
        let (mut session, ran) = self.upkeep_writers.open(Some(&Mode::Local), sql).await?;
        match ran {
            Ok(()) => session.commit().await.map_err(|error| Code::ShardUnavailable.error(error))?,
            Err(_) => session.rollback().await?,
        }
        session.finish(ran)
    }

    pub async fn warnings(&self) -> Result<Vec<String>> {
        self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            let warnings = session.warnings().await;
            session.finish(warnings)
        })
        .await
    }

    /// Applies a branch's logged rows, unless its marker shows that they are there.
    pub async fn replay(&self, serial: &Serial, redo: &[u8]) -> Result<()> {
        self.within(REPLAY_TIMEOUT, async {
            let mut session = self.writers.dedicated(Access::Replay).await?;
            // Even if the marker is there, this must write: the commit that made it may not be synced.
            session.begin(&Mode::Local, None, &self.touch(&Marker::scratch())).await?;
            if session.rows(&self.marker_query(serial.as_ref())).await?.is_empty() {
                session.replay(redo).await?;
            }
            let committed = session.commit().await;
            session.finish(committed.map_err(|error| Code::ShardUnavailable.error(error)))
        })
        .await
    }

    /// Forgets all that depends on the schema.
    pub fn schema_changed(&self) {
        self.catalog.clear();
        self.known_queries.clear();
        self.known_shapes.clear();
        [&self.readers, &self.writers, &self.mergers].into_iter().for_each(|pool| pool.renew());
    }
}

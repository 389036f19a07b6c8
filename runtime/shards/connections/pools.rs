//! All of one shard's pools, and the calls through which the runtime does its own work on them.

use super::fence::{Confirm, FencedConnector, Holder};
use super::lent::Borrowed;
use super::pool::{Pool, PoolUse};
use super::session::{Access, Connector, Mode, ShardHost};
use crate::config;
use crate::engine::{Durability, Engine};
use crate::error::{Code, Result};
use crate::ids::{LogId, ShardId};
use crate::servers::{Primary, UnsafeSettings};
use crate::shards::admission::{Breaker, Gate};
use crate::shards::data::Query;
use crate::value::Value;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

const UPKEEP_CONNECTIONS: usize = 2;
/// The breaker needs two connections and deadlock detection one. The rest leave room for connections that are being
/// closed.
const PROBE_CONNECTIONS: usize = 8;
const MERGE_CONNECTIONS: usize = 4;
const RELAY_CONNECTIONS: usize = 4;
const UPKEEP_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Connections {
    pub id: ShardId,
    pub engine: Engine,
    pub log: LogId,
    /// The URL without its password.
    pub location: String,
    pub url: config::ShardUrl,
    connector: Arc<FencedConnector>,
    pub gate: Arc<Gate>,
    pub breaker: Arc<Breaker>,
    /// The time that the last answered probe took.
    pub latency: Mutex<Option<Duration>>,
    pub unsafe_settings: UnsafeSettings,
    /// The branch prefixes of all the logs and shards that the database has served.
    pub served_prefixes: Mutex<BTreeSet<String>>,
    pub readers: Arc<Pool>,
    /// The same pool as `readers`, unless the engine has one writer.
    pub writers: Arc<Pool>,
    /// These two pools are separate, so that recovery and planning go on while transactions wait for locks.
    pub upkeep_readers: Arc<Pool>,
    pub upkeep_writers: Arc<Pool>,
    pub probes: Arc<Pool>,
    /// Merges need their own pool, because they run while their transactions hold connections.
    pub mergers: Arc<Pool>,
    /// Events are moved and read through this pool.
    pub relay: Arc<Pool>,
}

impl Connections {
    /// `node` is given if the log is shared.
    pub fn new(config: &config::Shard, log: &LogId, hosts: Vec<Box<dyn Connector>>, node: Option<Confirm>) -> Self {
        let (engine, gate) = (config.url.engine(), Arc::<Gate>::default());
        let is_embedded = engine.dialect().transactions.is_embedded;
        let holder =
            if is_embedded { Holder::Embedded } else { node.map_or(Holder::Lone(Default::default()), Holder::Node) };
        let closing = gate.clone();
        let primary = Primary::new(
            config.url.hosts().into_iter().zip(hosts.into_iter().map(ShardHost)),
            config.is_read_only,
            move || closing.close(),
        );
        let connector = Arc::new(FencedConnector::new(primary, log, &config.id, holder));
        let readers = Pool::new(&connector, Access::Read, config.max_connections);
        let upkeep_readers = Pool::new(&connector, Access::Read, UPKEEP_CONNECTIONS);
        let (writers, upkeep_writers) = if is_embedded {
            // Writers queue here in order of arrival, which is fairer than polling the file's lock.
            let writer = Pool::new(&connector, Access::Write, 1);
            (writer.clone(), writer)
        } else {
            (readers.clone(), upkeep_readers.clone())
        };
        Self {
            id: config.id.clone(),
            engine,
            log: log.clone(),
            location: config.url.location(),
            url: config.url.clone(),
            gate,
            breaker: Arc::default(),
            latency: Mutex::default(),
            unsafe_settings: UnsafeSettings::default(),
            served_prefixes: Mutex::default(),
            readers,
            writers,
            upkeep_readers,
            upkeep_writers,
            probes: Pool::new(&connector, Access::Read, PROBE_CONNECTIONS),
            mergers: Pool::new(&connector, Access::Merge, MERGE_CONNECTIONS),
            relay: Pool::new(&connector, Access::Read, RELAY_CONNECTIONS),
            connector,
        }
    }

    pub fn primary(&self) -> &Primary<ShardHost> {
        &self.connector.primary
    }

    pub fn durability(&self) -> Durability {
        self.engine.dialect().transactions.durability
    }

    /// Waits until the shard may be given new work, or says why it may not.
    pub async fn admit(&self) -> Result<()> {
        if self.breaker.refusal().is_some() {
            Box::pin(self.breaker.pass()).await?;
        }
        self.gate.pass().await.map_err(|error| error.on(&self.id))
    }

    pub fn check_not_drained(&self) -> Result<()> {
        let drained = || Code::ShardUnavailable.error("an operator has drained the shard").on(&self.id);
        if self.gate.is_drained() { Err(drained()) } else { Ok(()) }
    }

    /// Says whether a branch that may write keeps all other writers out.
    pub fn has_one_writer(&self) -> bool {
        !Arc::ptr_eq(&self.readers, &self.writers)
    }

    pub fn pool(&self, is_exclusive: bool) -> &Arc<Pool> {
        if is_exclusive { &self.writers } else { &self.readers }
    }

    pub fn pool_size(&self, is_exclusive: bool) -> usize {
        self.pool(is_exclusive).size
    }

    pub fn usage(&self) -> Vec<PoolUse> {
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

    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| Code::ShardUnavailable.error(format!("no answer within {}", humantime::format_duration(limit)));
        tokio::time::timeout(limit, work).await.map_err(late).flatten().map_err(|error| error.on(&self.id))
    }

    pub async fn upkeep<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            hang = self.breaker.hung() => Err(hang),
            result = self.within(UPKEEP_TIMEOUT, work) => result,
            replaced = self.primary().outlived(self.primary().epoch()) => Err(replaced.on(&self.id)),
        }
    }

    async fn read_through(&self, pool: &Arc<Pool>, query: &Query) -> Result<Vec<Vec<Value>>> {
        self.upkeep(async {
            let mut session = Borrowed::take(&self.id, pool).await?;
            let rows = session.rows(query).await;
            session.finish(rows).await
        })
        .await
    }

    /// Reads the runtime's own tables, or the catalog.
    pub async fn look_up(&self, query: &Query) -> Result<Vec<Vec<Value>>> {
        self.read_through(&self.upkeep_readers, query).await
    }

    /// Reads events, without taking a connection that recovery or a transaction needs.
    pub async fn look_up_events(&self, query: &Query) -> Result<Vec<Vec<Value>>> {
        self.read_through(&self.relay, query).await
    }

    /// Reads on a separate pool, for a caller that may hold transactions' connections and may ask often.
    pub async fn look_up_aside(&self, query: &Query) -> Result<Vec<Vec<Value>>> {
        self.read_through(if self.has_one_writer() { &self.upkeep_readers } else { &self.relay }, query).await
    }

    /// Changes the runtime's own tables, in one transaction.
    pub async fn commit_own(&self, sql: &str) -> Result<()> {
        let (mut session, ran) = self.upkeep_writers.open(Some(&Mode::Upkeep), sql).await?;
        match ran {
            Ok(()) => session.commit().await.map_err(|error| Code::ShardUnavailable.error(error))?,
            Err(_) => session.rollback().await?,
        }
        session.finish(ran)
    }

    /// Runs DDL of the runtime's own, in one transaction if the engine can.
    pub async fn change_schema(&self, sql: &str) -> Result<()> {
        self.upkeep(async {
            let mut session = self.upkeep_writers.dedicated(Access::Schema).await?;
            let changed = session.script(sql).await;
            session.finish(changed)
        })
        .await
    }

    /// Gives the restore point's position in the write-ahead log, or `None` if the engine has no restore points.
    pub async fn create_restore_point(&self, name: &str) -> Result<Option<String>> {
        self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            let position = session.create_restore_point(name).await;
            session.finish(position)
        })
        .await
    }

    pub async fn warnings(&self) -> Result<Vec<String>> {
        self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            let warnings = session.warnings().await;
            session.finish(warnings)
        })
        .await
    }
}

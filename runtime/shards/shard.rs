//! One shard's database, as the sum of its parts.

use super::admission::{Breaker, Gate, Occupancy};
use super::connections::{Confirm, Connections, branch_prefix};
use super::drivers::connectors;
use super::parts::{Catalog, Identity, LockWaits, Markers, Merges, PreparedBranches, SyncPoints};
use crate::config;
use crate::engine::{Durability, Engine};
use crate::error::Result;
use crate::ids::{LogId, ShardId};
use std::sync::Arc;
use tokio::sync::Notify;

pub struct Shard {
    pub id: ShardId,
    pub engine: Engine,
    pub connections: Arc<Connections>,
    pub gate: Arc<Gate>,
    pub breaker: Arc<Breaker>,
    pub occupancy: Occupancy,
    pub identity: Identity,
    pub catalog: Catalog,
    pub markers: Markers,
    pub sync_points: SyncPoints,
    pub prepared: PreparedBranches,
    pub merges: Merges,
    pub lock_waits: LockWaits,
    /// Wakes the relay when a commit has put events into the outbox.
    pub published: Notify,
}

impl Shard {
    pub(super) fn new(config: &config::Shard, log: &LogId, node: Option<Confirm>) -> Result<Self> {
        let hosts = connectors(&config.url, &branch_prefix(log, &config.id))
            .map_err(|error| error.context(format!("the url of shard `{}`", config.id)))?;
        let connections = Arc::new(Connections::new(config, log, hosts, node));
        Ok(Self {
            id: config.id.clone(),
            engine: connections.engine,
            gate: connections.gate.clone(),
            breaker: connections.breaker.clone(),
            occupancy: Occupancy::default(),
            identity: Identity::new(connections.clone()),
            catalog: Catalog::new(connections.clone()),
            markers: Markers::new(connections.clone()),
            sync_points: SyncPoints::new(connections.clone()),
            prepared: PreparedBranches::new(connections.clone()),
            merges: Merges::new(connections.clone()),
            lock_waits: LockWaits::new(connections.clone()),
            published: Notify::new(),
            connections,
        })
    }

    pub fn durability(&self) -> Durability {
        self.connections.durability()
    }

    /// Says whether a branch that may write keeps all other writers out.
    pub fn has_one_writer(&self) -> bool {
        self.connections.has_one_writer()
    }

    /// Says whether [`Self::admit`] would succeed at once.
    pub fn is_served(&self) -> bool {
        self.gate.is_open() && self.breaker.refusal().is_none()
    }

    /// Waits until the shard may be given new work, or says why it may not.
    pub async fn admit(&self) -> Result<()> {
        self.connections.admit().await
    }

    /// Forgets all that depends on the schema, which includes the statements that connections have prepared.
    pub fn schema_changed(&self) {
        let Connections { readers, writers, mergers, .. } = &*self.connections;
        self.catalog.clear();
        self.merges.clear();
        [readers, writers, mergers].into_iter().for_each(|pool| pool.renew());
    }
}

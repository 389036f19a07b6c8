//! What operators see and do: views, actions and their audit, health, alerts, and who may call at all.

mod access;
mod alerts;
mod audit;
mod backups;
mod findings;
mod gauges;
mod health;
mod nodes;
mod orphans;
mod plugins;
mod problems;
mod reload;
mod retirement;
mod shards;
mod survey;
mod tables;
mod tls;
mod traffic;

pub use access::{Caller, Token};
pub use audit::Action;
pub use backups::{Backup, RestorePoint};
pub use health::{DeepCheck, Readiness, Required};
pub use nodes::NodeView;
pub use orphans::{BranchView, Orphan, Resolved};
pub use plugins::{PluginChange, PluginView, Uploaded};
pub use shards::{AcceptedLoss, ShardState, ShardView};
pub use survey::Status;
pub use tables::{Located, Spread, TableState, TableView};
pub use tls::{Identity, pinned_client};
pub use traffic::Sample;

use crate::config::Config;
use crate::documents::Documents;
use crate::events::Events;
use crate::live::Live;
use crate::rebalance::Rebalancer;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use crate::uniqueness::Uniqueness;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use std::sync::Arc;

pub struct Admin {
    pub coordinator: Arc<Coordinator>,
    pub sagas: Arc<Sagas>,
    pub events: Arc<Events>,
    pub documents: Documents,
    pub rebalancer: Arc<Rebalancer>,
    pub uniqueness: Arc<Uniqueness>,
    config: Live<Config>,
    access: Live<access::Access>,
    changing_access: Mutex<()>,
    /// Held while the config or the admin token changes.
    reloading: tokio::sync::Mutex<()>,
    /// The keys that the last reload could not apply.
    needs_restart: Mutex<Vec<String>>,

    /// Held from logging a drain until the shard knows of it.
    draining: tokio::sync::Mutex<()>,
    sightings: findings::FirstSeen,
    traffic: traffic::Traffic,
    started_at: DateTime<Utc>,
}

/// Checks what only this layer reads of a config, and gives what there is to warn of.
pub fn check(config: &Config) -> anyhow::Result<Option<String>> {
    config.tls.as_ref().map(Identity::load).transpose()?;
    config.alerts.as_ref().map(alerts::webhook).transpose()?;
    Ok(tls::plain_text_warning(config))
}

impl Admin {
    pub async fn open(coordinator: Arc<Coordinator>, sagas: Arc<Sagas>, config: Config) -> anyhow::Result<Arc<Self>> {
        check(&config)?.inspect(|warning| tracing::warn!("{warning}"));
        retirement::check_removed_shards(&coordinator).await?;
        let access = access::Access::load(&config, Token::find_or_create(&config.server.data_dir)?)?;
        access.publish(&config.server.data_dir)?;
        let admin = Arc::new(Self {
            events: Events::open(coordinator.clone(), sagas.clone(), &config).await?,
            documents: Documents::new(coordinator.clone(), config.containers.clone()),
            uniqueness: Uniqueness::open(coordinator.clone()),
            rebalancer: Rebalancer::open(coordinator.clone()),
            coordinator,
            sagas,
            config: Live::new(config),
            access: Live::new(access),
            changing_access: Mutex::default(),
            reloading: tokio::sync::Mutex::default(),
            needs_restart: Mutex::default(),
            draining: tokio::sync::Mutex::default(),
            sightings: findings::FirstSeen::default(),
            traffic: traffic::Traffic::default(),
            started_at: Utc::now(),
        });
        admin.meet_other_nodes().await?;
        tokio::spawn(admin.clone().sample_traffic());
        tokio::spawn(admin.clone().keep_watch());
        tokio::spawn(admin.clone().trim_audit());
        Ok(admin)
    }
}

fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis() as u64
}

fn age_of(time: DateTime<Utc>) -> std::time::Duration {
    (Utc::now() - time).to_std().unwrap_or_default()
}

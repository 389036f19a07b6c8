//! What every transaction works with.

use super::groups::GroupQueues;
use super::in_flight::InFlight;
use super::snapshots::Snapshots;
use super::tasks::Tasks;
use crate::config;
use crate::envelope::Publisher;
use crate::error::{Code, Result};
use crate::executor::Executor;
use crate::live::Live;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::routing::Router;
use crate::shards::{Shard, Shards};
use std::sync::Arc;

pub struct Context {
    pub shards: Arc<Shards>,
    pub router: Arc<Router>,
    pub nodes: Arc<Nodes>,
    pub log: Arc<Log>,
    pub limits: config::Limits,
    pub settings: Arc<Live<config::Transactions>>,
    pub publisher: Publisher,
    pub tasks: Arc<Tasks>,
    pub executor: Arc<Executor>,
    pub snapshots: Arc<Snapshots>,
    pub(super) in_flight: Arc<InFlight>,
    pub(super) groups: Arc<GroupQueues>,
}

impl Context {
    /// The shard for events that belong to no other.
    pub fn event_home(&self) -> Result<&Arc<Shard>> {
        let home = self.shards.get(self.router.placements.home())?;
        let mut shards = std::iter::once(home).chain(self.shards.iter());
        let writable = shards.find(|shard| self.shards.check_writable(&shard.id, false).is_ok());
        writable.ok_or_else(|| Code::ShardReadOnly.error("every shard is read-only, so none can take an event"))
    }
}

//! Plans a request's operations, and runs the plans on a transaction's branches. Results are typed rows.
//!
//! The executor never opens or ends a transaction. [`Needed`] tells its caller which branches to open.

mod branches;
mod claims;
mod combine;
mod copies;
mod distribute;
mod interleave;
mod moves;
mod operation;
mod planning;
mod run;
mod single;
mod step;
mod stream;
mod tree;
mod versions;

pub use branches::{AtSnapshot, Branches, Needed, OpenBranch};
pub use claims::CLAIM_ROWS;
pub use moves::Moving;
pub use operation::Operation;
pub use step::{Step, level_for_inputs, may_hide_writes, needed};
pub use stream::{Outlet, RowStream};

use crate::config;
use crate::error::Result;
use crate::nodes::Nodes;
use crate::routing::Router;
use crate::shards::{Shard, Shards};
use std::sync::Arc;

/// The commits that are under way, which some statements must wait for.
#[async_trait::async_trait]
pub trait PendingCommits: Send + Sync {
    /// Waits until each commit that shows on one of these shards shows on all of its own. The caller bounds the wait.
    async fn settled(&self, shards: &[Arc<Shard>]) -> Result<()>;
}

pub struct Executor {
    pub shards: Arc<Shards>,
    pub router: Arc<Router>,
    pub nodes: Arc<Nodes>,
    pub limits: config::Limits,
    pub commits: Arc<dyn PendingCommits>,
}

//! The lock and the checks that every change of a placement needs.

use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::log::{Lock, Placement};
use crate::shards::Shards;
use tokio::sync::OwnedMutexGuard;

/// Stands for every table that has no placement of its own.
pub const OTHERS: &str = "*";
pub(super) const LOCK: &str = "placements";

/// Held from reading a placement until its change is in the log.
pub struct Changing {
    pub(super) of_all_nodes: Lock,
    pub(super) _of_this_node: OwnedMutexGuard<()>,
}

/// Why a shard cannot go yet, and what to do.
pub fn shard_is_needed(shard: &ShardId, table: &str) -> Error {
    let (whose, step) = match table {
        OTHERS => ("the tables that the config does not name".into(), "make another shard the first".into()),
        _ => (
            format!("table `{table}`"),
            format!("give the table `shards` without `{shard}`, or if it has no section, make another shard the first"),
        ),
    };
    Code::WrongState.error(format!(
        "shard `{shard}` holds rows of {whose}. To remove it, keep it in the config, {step}, run `shardwright rebalance '{table}'`, \
         and then `shardwright shard retire {shard}`"
    ))
}

pub(super) fn check_shards(table: &str, placement: &Placement, shards: &Shards) -> Result<()> {
    let mut databases = placement.layouts().flat_map(|layout| layout.databases());
    let Some(missing) = databases.find(|id| shards.iter().all(|shard| shard.id != **id)) else { return Ok(()) };
    let lack = if shards.profile(missing).is_ok() { "has no url" } else { "is not" };
    let needed =
        shard_is_needed(missing, table).context(format!("shard `{missing}` {lack} in the config; put it back"));
    Err(Code::ShardMisconfigured.error(needed))
}

//! Runs one statement at a time, for steps whose writes depend on what they read.

use super::branches::Branches;
use super::combine::combine;
use crate::error::{Code, Result};
use crate::routing::Plan;
use crate::shards::{Budget, Outcome, Query, Shard};

pub async fn run_query(shard: &Shard, query: &Query, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let unplanned = || Code::Conflict.error("the table's shards have just changed").on(&shard.id);
    let open = branches.get_mut(&shard.id).ok_or_else(unplanned)?;
    open.has_run = true;
    open.has_shown |= !query.writes;
    open.branch.run(query, budget).await
}

/// Runs the INSERT of a row that has been deleted or ended elsewhere, and must not be dropped.
pub async fn run_insert(shard: &Shard, insert: &Query, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let dropped = || {
        Code::ConstraintViolation
            .error("a trigger or an ON CONFLICT clause of the table dropped the new row")
            .on(&shard.id)
    };
    Some(run_query(shard, insert, branches, budget).await?).filter(|outcome| outcome.count() == 1).ok_or_else(dropped)
}

pub async fn run_plan(plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let mut parts = Vec::new();
    for target in &plan.targets {
        parts.push(target.check(run_query(&target.shard, &target.query, branches, budget).await?)?);
    }
    plan.check_current()?;
    combine(plan, parts, budget).await
}

//! Runs one statement at a time, for steps whose writes depend on what they read.

use super::branches::{Branches, OpenBranch};
use super::combine::combine;
use crate::error::{Code, Result};
use crate::routing::{Plan, Target};
use crate::shards::{Budget, Outcome, Query, Shard};
use futures_util::future::join_all;
use std::time::Instant;

fn branch_on<'a>(shard: &Shard, branches: &'a mut Branches) -> Result<&'a mut OpenBranch> {
    branches
        .get_mut(&shard.id)
        .ok_or_else(|| Code::Conflict.error("the table's shards have just changed").on(&shard.id))
}

async fn run_on(open: &mut OpenBranch, query: &Query, budget: &Budget) -> Result<Outcome> {
    open.has_run = true;
    open.has_shown |= !query.writes;
    open.branch.run(query, budget).await
}

pub async fn run_query(shard: &Shard, query: &Query, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    run_on(branch_on(shard, branches)?, query, budget).await
}

async fn run_measured(open: &mut OpenBranch, target: &Target, query: &Query, budget: &Budget) -> Result<Outcome> {
    let start = Instant::now();
    let outcome = run_on(open, query, budget).await?;
    if let Some((rows, time)) = &mut *target.measured.lock() {
        (*rows, *time) = (*rows + outcome.count(), *time + start.elapsed());
    }
    target.check(outcome)
}

/// Runs a target's query, or one that stands in for it.
pub async fn run_target(target: &Target, query: &Query, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    run_measured(branch_on(&target.shard, branches)?, target, query, budget).await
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

/// Each branch runs its own targets in their order, and all the branches run at once.
async fn read_at_once(plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Vec<Outcome>> {
    plan.targets.iter().try_for_each(|target| branch_on(&target.shard, branches).map(drop))?;
    let mut reads = Vec::new();
    for open in branches.values_mut() {
        reads.push(async move {
            let (id, mut parts) = (open.branch.shard.id.clone(), Vec::new());
            for (position, target) in plan.targets.iter().enumerate() {
                if target.shard.id == id {
                    parts.push((position, run_measured(open, target, &target.query, budget).await?));
                }
            }
            Result::<_>::Ok(parts)
        });
    }
    let mut parts =
        Vec::from_iter(join_all(reads).await.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten());
    parts.sort_by_key(|(position, _)| *position);
    Ok(parts.into_iter().map(|(_, part)| part).collect())
}

/// Runs one node's targets, and combines their results. Targets that lock take their turns.
pub async fn run_plan(plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let mut parts = if plan.may_write { Vec::new() } else { read_at_once(plan, branches, budget).await? };
    for target in &plan.targets[parts.len()..] {
        parts.push(run_target(target, &target.query, branches, budget).await?);
    }
    plan.check_current()?;
    combine(plan, parts, budget).await
}

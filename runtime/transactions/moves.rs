//! Carries out a [`Move`].

use super::execute::{run_plan, run_query};
use super::open::Branches;
use crate::error::{Code, Result};
use crate::routing::{Move, Plan, Router};
use crate::shards::{Budget, Outcome};

pub async fn run(
    router: &Router,
    plan: &Plan,
    moved: &Move,
    branches: &mut Branches,
    budget: &Budget,
) -> Result<Outcome> {
    let rows = run_plan(plan, branches, budget).await?.rows.unwrap_or_default();
    // All leave before any arrives, since one row's new key may be another's old one.
    let mut deleted = 0;
    for (target, delete) in plan.targets.iter().zip(&moved.deletes) {
        deleted += target.check(run_query(&target.shard, delete, branches, budget).await?)?.count();
    }
    // The rows that were read are locked, so the DELETE met them all, and perhaps others that came since.
    if deleted != rows.len() as u64 {
        return Err(Code::Conflict.error("another transaction has just changed which rows the UPDATE meets"));
    }
    budget.refund(&rows);
    let mut returned = Vec::new();
    for row in rows {
        let ending = |shard: &_| moved.endings.get(shard).cloned();
        for (shard, insert) in router.insert_row(&moved.receiver, (&moved.columns, row), ending).await? {
            returned.extend(run_query(&shard, &insert, branches, budget).await?.rows.unwrap_or_default());
        }
    }
    Ok(Outcome {
        rows_affected: Some(deleted),
        columns: moved.returned.clone(),
        rows: moved.returned.as_ref().map(|_| returned),
    })
}

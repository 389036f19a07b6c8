//! Carries out a [`Move`], and fails the writes that may have missed a row while it moved.

use super::execute::{Step, run_insert, run_query};
use super::open::Branches;
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use crate::routing::{Move, Placed, Plan, Router, Target};
use crate::shards::{Budget, Outcome};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// A commit that moves rows, until it shows on all its shards or their gates are closed.
pub struct Moving(Vec<Arc<Placed>>);

impl Moving {
    pub fn begin(branches: &Branches) -> Self {
        let tables: Vec<_> = branches.values().flat_map(|open| &open.moved).cloned().collect();
        tables.iter().for_each(|table| _ = table.moves.begun.fetch_add(1, SeqCst));
        Self(tables)
    }
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.0.iter().for_each(|table| _ = table.moves.ended.fetch_add(1, SeqCst));
    }
}

/// A statement that looks for rows on several shards takes them in turn. A row that moves meanwhile can be on neither
/// when it comes by, where one database would have followed the row.
pub struct Watch<'a>(Vec<(usize, &'a Placed, u64)>);

fn raced(operation: usize, table: &Placed) -> Error {
    Code::Conflict
        .error(format!("rows of `{}` moved between shards while the statement ran", table.name))
        .in_operation(operation)
}

impl<'a> Watch<'a> {
    pub fn begin(steps: &'a [Step], branches: &Branches) -> Result<Self> {
        let mut watched = Vec::new();
        let is_alone = |target: &Target| branches.get(&target.shard.id).is_some_and(|open| open.branch.is_exclusive());
        for (operation, Step { plan, .. }) in steps.iter().enumerate() {
            let searches = plan.may_write && plan.targets.len() > 1 && plan.targets[0].rows.is_empty();
            for table in
                plan.tables.iter().filter(|table| searches && table.is_sharded() && !plan.targets.iter().all(is_alone))
            {
                watched.push((operation, &**table, table.moves.ended.load(SeqCst)));
                if table.moves.begun.load(SeqCst) > 0 && plan.targets.iter().any(|target| !target.shard.gate.is_open())
                {
                    return Err(raced(operation, table));
                }
            }
        }
        Ok(Self(watched))
    }

    pub fn check(&self) -> Result<()> {
        let moved = self.0.iter().find(|(_, table, ended)| table.moves.begun.load(SeqCst) != *ended);
        moved.map_or(Ok(()), |(operation, table, _)| Err(raced(*operation, table)))
    }
}

pub async fn run(
    router: &Router,
    plan: &Plan,
    moved: &Move,
    branches: &mut Branches,
    budget: &Budget,
) -> Result<Outcome> {
    let mut found = Vec::new();
    for target in &plan.targets {
        let rows =
            target.check(run_query(&target.shard, &target.query, branches, budget).await?)?.rows.unwrap_or_default();
        if let Some(open) = branches.get_mut(&target.shard.id).filter(|_| !rows.is_empty()) {
            if target.shard.engine == Engine::MySql {
                open.branch.check_warnings().await?;
            }
            if !open.moved.iter().any(|table| Arc::ptr_eq(table, &moved.receiver.placed)) {
                open.moved.push(moved.receiver.placed.clone());
            }
            router.check_no_new_columns(&moved.receiver, &target.id).await?;
        }
        found.push(rows);
    }
    plan.check_current()?;
    // All leave before any arrives, since one row's new key may be another's old one.
    for ((target, delete), rows) in plan.targets.iter().zip(&moved.deletes).zip(&found) {
        // The rows that were read are locked, so the DELETE meets them all, and perhaps others that came since.
        if run_query(&target.shard, delete, branches, budget).await?.count() != rows.len() as u64 {
            return Err(Code::Conflict.error("another transaction has just changed which rows the UPDATE meets"));
        }
    }
    let (count, mut returned) = (found.iter().map(|rows| rows.len() as u64).sum(), Vec::new());
    for (target, rows) in plan.targets.iter().zip(found) {
        budget.refund(&rows);
        for row in rows {
            let (row, ending) =
                (moved.rounded(&target.query.tables[0], row), |shard: &_| moved.endings.get(shard).cloned());
            for (shard, insert) in router.insert_row(&moved.receiver, (&moved.columns, row), &[target], ending).await? {
                returned.extend(run_insert(&shard, &insert, branches, budget).await?.rows.unwrap_or_default());
            }
        }
    }
    Ok(Outcome {
        rows_affected: Some(count),
        columns: moved.returned.clone(),
        rows: moved.returned.as_ref().map(|_| returned),
    })
}

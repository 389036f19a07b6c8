//! Carries out a [`Move`], and fails the writes that may have missed a row while it moved.

use super::Executor;
use super::branches::Branches;
use super::single::{run_insert, run_query, run_target};
use super::step::Step;
use crate::error::{Code, Error, Result};
use crate::log::Roster;
use crate::nodes::{Nodes, Question};
use crate::routing::{Move, Placed, Plan, Target};
use crate::shards::{Budget, Outcome};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// A commit that moves rows, until it shows on all its shards or their gates are closed.
pub struct Moving(Vec<Arc<Placed>>);

impl Moving {
    pub fn begin(branches: &Branches) -> Self {
        let tables: Vec<_> = branches.values().flat_map(|open| &open.moved).cloned().collect();
        tables.iter().for_each(|table| _ = table.state.moves_begun.fetch_add(1, SeqCst));
        Self(tables)
    }
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.0.iter().for_each(|table| _ = table.state.moves_ended.fetch_add(1, SeqCst));
    }
}

/// Detects rows that a statement may have missed. A statement that looks for rows on several shards visits them in
/// turn, and a row that moves meanwhile can be on neither shard when it is visited. One database would have followed
/// the row.
pub struct Watch<'a> {
    /// The watched tables, each with the position of the operation that uses it.
    tables: Vec<(usize, &'a Placed)>,
    ended: Vec<u64>,
    roster: Arc<Roster>,
}

/// Asks a node how many commits that move rows of each of these tables have begun and ended.
#[derive(Serialize, Deserialize)]
struct Moves(Vec<String>);

impl Question for Moves {
    const NAME: &str = "moves";
    type Answer = Vec<(u64, u64)>;
}

fn counts(table: &Placed) -> (u64, u64) {
    let ended = table.state.moves_ended.load(SeqCst);
    (table.state.moves_begun.load(SeqCst), ended)
}

fn raced((operation, table): &(usize, &Placed)) -> Error {
    Code::Conflict
        .error(format!("rows of `{}` moved between shards while the statement ran", table.name))
        .in_operation(*operation)
}

impl Executor {
    pub fn answer_about_moves(self: &Arc<Self>) {
        self.nodes.answer(self, async |own, Moves(names)| {
            let find = |name: &String| own.router.placements.get(name).map(|table| counts(&table));
            Ok(names.iter().map(|name| find(name).unwrap_or_default()).collect())
        });
    }
}

impl<'a> Watch<'a> {
    /// Sums the counts of moves over all nodes.
    async fn count(&self, nodes: &Nodes) -> Result<Vec<(u64, u64)>> {
        let mut sums = Vec::from_iter(self.tables.iter().map(|(_, table)| counts(table)));
        for answer in nodes.ask_all(&Moves(self.tables.iter().map(|(_, table)| table.name.clone()).collect())).await? {
            sums.iter_mut().zip(answer).for_each(|(sum, (begun, ended))| *sum = (sum.0 + begun, sum.1 + ended));
        }
        nodes.catch_up().await.map(|()| sums)
    }

    /// `None` if there is nothing to watch.
    pub fn of(steps: &'a [Step], branches: &Branches, nodes: &Nodes) -> Option<Box<Self>> {
        let mut tables = Vec::new();
        let is_alone = |target: &Target| branches.get(&target.shard.id).is_some_and(|open| open.branch.is_exclusive());
        for (operation, Step { plan, .. }) in steps.iter().enumerate() {
            plan.each_node(&mut |node| {
                // What an input has read before a write may be as stale as what the write itself meets.
                let searches = (plan.may_write || node.may_write) && node.searches_several();
                let is_watched =
                    |table: &&Arc<Placed>| searches && table.is_sharded() && !node.targets.iter().all(is_alone);
                tables.extend(node.tables.iter().filter(is_watched).map(|table| (operation, &**table)));
            });
        }
        (!tables.is_empty()).then(|| Box::new(Self { tables, ended: Vec::new(), roster: nodes.roster() }))
    }

    pub async fn begin(&mut self, steps: &[Step], nodes: &Nodes) -> Result<()> {
        for (watched, (begun, ended)) in self.tables.iter().zip(self.count(nodes).await?) {
            // A node that has departed cannot say whether it has moved any rows.
            let may_have_moved = begun > 0 || !nodes.is_lone();
            if may_have_moved && steps[watched.0].plan.targets.iter().any(|target| !target.shard.gate.is_open()) {
                return Err(raced(watched));
            }
            self.ended.push(ended);
        }
        Ok(())
    }

    pub async fn check(&self, nodes: &Nodes) -> Result<()> {
        let (counts, now) = (self.count(nodes).await?, nodes.roster());
        let is_same = now.has_same_nodes(&self.roster);
        let moved = counts.iter().zip(&self.ended).position(|((begun, _), ended)| begun != ended || !is_same);
        moved.map_or(Ok(()), |position| Err(raced(&self.tables[position])))
    }
}

pub async fn run(
    executor: &Executor,
    plan: &Plan,
    moved: &Move,
    branches: &mut Branches,
    budget: &Budget,
) -> Result<Outcome> {
    let (router, mut found) = (&executor.router, Vec::new());
    for target in &plan.targets {
        let rows = run_target(target, &target.query, branches, budget).await?.rows.unwrap_or_default();
        if let Some(open) = branches.get_mut(&target.shard.id).filter(|_| !rows.is_empty()) {
            open.branch.check_last_read().await?;
            if !open.moved.iter().any(|table| Arc::ptr_eq(table, &moved.receiver.placed)) {
                open.moved.push(moved.receiver.placed.clone());
            }
            router.check_no_new_columns(&moved.receiver, &target.id).await?;
        }
        found.push(rows);
    }
    plan.check_current()?;
    // All rows are deleted before any is inserted, since one row's new key may be another's old one.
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
            let (mut row, ending) =
                (moved.rounded(&target.query.tables[0], row), |shard: &_| moved.endings.get(shard).cloned());
            let mut columns = moved.columns.clone();
            moved.receiver.supply(&mut columns, &mut row, 1).await?;
            for (shard, insert) in
                router.insert_row(&moved.receiver, (&columns, row.clone()), &[target], ending).await?
            {
                returned.extend(run_insert(&shard, &insert, branches, budget).await?.rows.unwrap_or_default());
            }
            if let Some(claims) = &plan.claims {
                executor.claim_rows(&claims.indexes, (&columns, &row), branches).await?;
            }
        }
    }
    Ok(Outcome {
        rows_affected: Some(count),
        columns: moved.returned.clone(),
        rows: moved.returned.as_ref().map(|_| returned),
    })
}

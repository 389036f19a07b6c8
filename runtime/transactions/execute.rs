//! Runs a transaction's statements on its open branches.
//!
//! Writing shards take their turns in the order of their ids. One-shot transactions then take their
//! locks in one order of shards, and so never deadlock with each other across shards.
//! Reading shards run meanwhile.

use super::combine::combine;
use super::open::{Branches, Needed, OpenBranch};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Plan, Target};
use crate::shards::{Budget, Outcome, TableKind};
use futures_util::future::join_all;
use parking_lot::Mutex;

pub struct Step {
    pub plan: Plan,
    pub expect_rows: Option<u64>,
}

pub fn needed(steps: &[Step]) -> Needed {
    let mut needed = Needed::default();
    for Step { plan, .. } in steps {
        plan.targets.iter().for_each(|target| needed.add(&target.shard, plan.may_write));
    }
    needed
}

/// A view may call a function that writes. A branch that allows this must then commit it.
pub fn may_hide_writes(steps: &[Step], shard: &ShardId) -> bool {
    let targets = steps.iter().flat_map(|step| &step.plan.targets).filter(|target| target.shard.id == *shard);
    targets.flat_map(|target| &target.query.tables).any(|table| matches!(table.kind, TableKind::View(_)))
}

struct Progress {
    /// For each step, the outcome from each of its targets.
    parts: Vec<Vec<Option<Outcome>>>,
    outcomes: Vec<Outcome>,
    /// Of the earliest operation that has failed so far.
    failure: Option<Error>,
}

impl Progress {
    /// Operations before a failed one still run, so that the error is the one that a single database would give.
    fn is_wanted(&self, operation: usize) -> bool {
        self.failure.as_ref().is_none_or(|failure| failure.operation.is_none_or(|failed| operation < failed))
    }

    fn add(&mut self, step: &Step, operation: usize, target: usize, part: Outcome) -> Result<()> {
        let parts = &mut self.parts[operation];
        parts[target] = Some(part);
        if parts.iter().any(Option::is_none) {
            return Ok(());
        }
        step.plan.check_current()?;
        let outcome = combine(&step.plan, parts.drain(..).flatten().collect())?;
        if let Some(expected) = step.expect_rows.filter(|expected| *expected != outcome.count()) {
            let error = Code::UnexpectedRowCount
                .error(format!("`expect_rows` is {expected}, and the statement met {}", outcome.count()));
            return Err(if let [only] = step.plan.targets.as_slice() { error.on(&only.shard.id) } else { error });
        }
        self.outcomes[operation] = outcome;
        Ok(())
    }
}

async fn run_on(
    OpenBranch { branch, has_shown, .. }: &mut OpenBranch,
    steps: &[Step],
    budget: &Budget,
    progress: &Mutex<Progress>,
) {
    for (operation, step) in steps.iter().enumerate() {
        let Some(target) = step.plan.targets.iter().position(|target| target.shard.id == branch.shard.id) else {
            continue;
        };
        if !progress.lock().is_wanted(operation) {
            return;
        }
        let part = branch.run(&step.plan.targets[target].query, budget).await;
        *has_shown |= part.as_ref().is_ok_and(|part| part.rows.is_some());
        let mut progress = progress.lock();
        if let Err(error) = part.and_then(|part| progress.add(step, operation, target, part)) {
            if progress.is_wanted(operation) {
                progress.failure = Some(error.in_operation(operation));
            }
            return;
        }
    }
}

pub async fn run(steps: &[Step], branches: &mut Branches, budget: &Budget) -> Result<Vec<Outcome>> {
    let progress = Mutex::new(Progress {
        parts: steps.iter().map(|step| step.plan.targets.iter().map(|_| None).collect()).collect(),
        outcomes: steps.iter().map(|_| Outcome::default()).collect(),
        failure: None,
    });
    let (writers, readers): (Vec<_>, Vec<_>) = branches.values_mut().partition(|open| open.writes);
    let mut reading = Vec::new();
    for open in readers {
        reading.push(run_on(open, steps, budget, &progress));
    }
    let writing = async {
        let last = writers.len().saturating_sub(1);
        for (position, open) in writers.into_iter().enumerate() {
            run_on(open, steps, budget, &progress).await;
            let branch = &mut open.branch;
            // At the vote, these checks would take this shard's locks after a later shard's.
            let defers = |target: &Target| {
                target.shard.id == branch.shard.id && target.query.tables.iter().any(|table| table.defers_checks)
            };
            let is_due = position < last
                && progress.lock().failure.is_none()
                && steps.iter().any(|step| step.plan.targets.iter().any(defers));
            if is_due && let Err(error) = branch.check_now().await {
                progress.lock().failure.get_or_insert(error);
            }
        }
    };
    tokio::join!(writing, join_all(reading));
    let Progress { outcomes, failure, .. } = progress.into_inner();
    failure.map_or(Ok(outcomes), Err)
}

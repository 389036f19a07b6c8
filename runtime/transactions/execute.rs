//! Runs a transaction's statements on its open branches.
//!
//! Writing shards take their turns in the order of their ids. One-shot transactions then take their
//! locks in one order of shards, and so never deadlock with each other across shards.
//! Reading shards run meanwhile. A step whose writes depend on what it reads breaks that order: it runs by itself.

use super::combine::combine;
use super::open::{Branches, Needed, OpenBranch};
use super::versions::Versioning;
use super::{Coordinator, moves};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Combine, Plan, Target};
use crate::shards::{Budget, Outcome, Query, Shard, TableKind};
use futures_util::future::join_all;
use parking_lot::Mutex;

pub struct Step {
    pub plan: Plan,
    pub expect_rows: Option<u64>,
    /// The plan then only locks the entity's versions.
    pub versioning: Option<Box<Versioning>>,
}

impl Step {
    pub fn runs_by_itself(&self) -> bool {
        self.versioning.is_some() || matches!(self.plan.combine, Combine::Move(_) | Combine::Ready(_))
    }

    /// Its outcome, from those of all its targets.
    pub async fn conclude(&self, parts: Vec<Outcome>, budget: &Budget) -> Result<Outcome> {
        self.plan.check_current()?;
        self.check_count(combine(&self.plan, parts, budget).await?)
    }

    fn check_count(&self, outcome: Outcome) -> Result<Outcome> {
        let Some(expected) = self.expect_rows.filter(|expected| *expected != outcome.count()) else {
            return Ok(outcome);
        };
        let error = Code::UnexpectedRowCount
            .error(format!("`expect_rows` is {expected}, and the statement met {}", outcome.count()));
        Err(if let [only] = self.plan.targets.as_slice() { error.on(&only.shard.id) } else { error })
    }
}

pub fn needed(steps: &[Step]) -> Needed {
    let mut needed = Needed::default();
    for Step { plan, versioning, .. } in steps {
        plan.targets.iter().for_each(|target| needed.add(&target.shard, plan.may_write));
        versioning.iter().flat_map(|versioning| &versioning.shards).for_each(|shard| needed.add(shard, true));
        if let Combine::Move(moved) = &plan.combine {
            moved.destinations.iter().for_each(|(_, shard)| needed.add(shard, true));
        }
    }
    needed
}

/// A view may call a function that writes. A branch that allows this must then commit it.
pub fn may_hide_writes(steps: &[Step], shard: &ShardId) -> bool {
    let targets = steps.iter().flat_map(|step| &step.plan.targets).filter(|target| target.shard.id == *shard);
    targets.flat_map(|target| &target.query.tables).any(|table| matches!(table.kind, TableKind::View(_)))
}

/// For a step that runs by itself.
pub async fn run_query(shard: &Shard, query: &Query, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let unplanned = || Code::Conflict.error("the table's shards have just changed").on(&shard.id);
    let open = branches.get_mut(&shard.id).ok_or_else(unplanned)?;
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

/// For a step that runs by itself.
pub async fn run_plan(plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let mut parts = Vec::new();
    for target in &plan.targets {
        parts.push(target.check(run_query(&target.shard, &target.query, branches, budget).await?)?);
    }
    plan.check_current()?;
    combine(plan, parts, budget).await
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

    /// Gives all of an operation's parts once this was the last.
    fn add(&mut self, operation: usize, target: usize, part: Outcome) -> Option<Vec<Outcome>> {
        let parts = &mut self.parts[operation];
        parts[target] = Some(part);
        parts.iter().all(Option::is_some).then(|| parts.drain(..).flatten().collect())
    }
}

async fn run_on(open: &mut OpenBranch, steps: &[Step], budget: &Budget, progress: &Mutex<Progress>) {
    let shard = open.branch.shard.id.clone();
    for (operation, step) in steps.iter().enumerate() {
        for (position, target) in step.plan.targets.iter().enumerate() {
            if target.shard.id != shard {
                continue;
            }
            if !progress.lock().is_wanted(operation) {
                return;
            }
            let ran = async {
                let part = target.check(open.branch.run(&target.query, budget).await?)?;
                open.has_shown |= part.rows.is_some();
                let Some(parts) = progress.lock().add(operation, position, part) else { return Ok(()) };
                let outcome = step.conclude(parts, budget).await?;
                progress.lock().outcomes[operation] = outcome;
                Result::<_>::Ok(())
            };
            if let Err(error) = ran.await {
                let mut progress = progress.lock();
                if progress.is_wanted(operation) {
                    progress.failure = Some(error.in_operation(operation));
                }
                return;
            }
        }
    }
}

/// Unless it is `last`, more steps follow that may mend what a deferred constraint would refuse now.
async fn run_together(steps: &[Step], is_last: bool, branches: &mut Branches, budget: &Budget) -> Result<Vec<Outcome>> {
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
            let is_due = is_last
                && position < last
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

impl Coordinator {
    async fn run_by_itself(&self, step: &Step, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
        step.check_count(match (&step.versioning, &step.plan.combine) {
            (Some(versioning), _) => versioning.run(self, &step.plan, branches, budget).await?,
            (_, Combine::Move(moved)) => moves::run(&self.router, &step.plan, moved, branches, budget).await?,
            _ => run_plan(&step.plan, branches, budget).await?,
        })
    }

    pub(super) async fn execute(
        &self,
        steps: &[Step],
        branches: &mut Branches,
        budget: &Budget,
    ) -> Result<Vec<Outcome>> {
        let mut watch = moves::Watch::of(steps, branches, &self.nodes);
        if let Some(watch) = &mut watch {
            Box::pin(watch.begin(steps, &self.nodes)).await?;
        }
        let outcomes = self.run_in_order(steps, branches, budget).await;
        // A missed row may also be why `expect_rows` was not met.
        let may_have_missed = outcomes.as_ref().err().is_none_or(|error| error.code == Code::UnexpectedRowCount);
        if let Some(watch) = watch.filter(|_| may_have_missed) {
            Box::pin(watch.check(&self.nodes)).await?;
        }
        outcomes
    }

    async fn run_in_order(&self, steps: &[Step], branches: &mut Branches, budget: &Budget) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::with_capacity(steps.len());
        while let rest @ [next, ..] = &steps[outcomes.len()..] {
            let done = outcomes.len();
            let together = &rest[..rest.iter().position(Step::runs_by_itself).unwrap_or(rest.len())];
            if together.is_empty() {
                let ran = Box::pin(self.run_by_itself(next, branches, budget)).await;
                outcomes.push(ran.map_err(|error| error.in_operation(done))?);
            } else {
                let ran = run_together(together, together.len() == rest.len(), branches, budget).await;
                outcomes
                    .extend(ran.map_err(|error| Error { operation: error.operation.map(|own| done + own), ..error })?);
            }
        }
        Ok(outcomes)
    }
}

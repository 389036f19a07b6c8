//! Runs a transaction's statements on its open branches.
//!
//! Writing shards take their turns in the order of their ids. One-shot transactions then take their
//! locks in one order of shards, and so never deadlock with each other across shards.
//! Reading shards run meanwhile. A step whose writes depend on what it reads breaks that order: it runs by itself.

use super::branches::{Branches, OpenBranch};
use super::step::Step;
use super::{Executor, moves};
use crate::error::{Code, Error, Result};
use crate::routing::Target;
use crate::shards::{Batch, Budget, End, Outcome};
use futures_util::future::join_all;
use parking_lot::Mutex;

struct Progress {
    /// For each step, the outcome from each of its targets.
    parts: Vec<Vec<Option<Outcome>>>,
    outcomes: Vec<Outcome>,
    /// The error of the earliest operation that has failed so far.
    failure: Option<Error>,
}

impl Progress {
    /// Operations before a failed one still run, so that the error is the one that a single database would give.
    fn is_wanted(&self, operation: usize) -> bool {
        self.failure.as_ref().is_none_or(|failure| failure.operation.is_none_or(|failed| operation < failed))
    }

    /// Stores one target's outcome, and gives all of the operation's parts if this was the last.
    fn add(&mut self, operation: usize, target: usize, part: Outcome) -> Option<Vec<Outcome>> {
        let parts = &mut self.parts[operation];
        parts[target] = Some(part);
        parts.iter().all(Option::is_some).then(|| parts.drain(..).flatten().collect())
    }
}

/// One statement for a branch: its step's position, and its target's position in that step.
type Place = (usize, usize);

/// Gives the error with the position of the step that it belongs to.
async fn run_batch(
    open: &mut OpenBranch,
    (steps, places): (&[Step], &[Place]),
    end: Option<End>,
    budget: &Budget,
    progress: &Mutex<Progress>,
) -> Result<(), (usize, Error)> {
    let target = |(operation, position): &Place| &steps[*operation].plan.targets[*position];
    let statements = Vec::from_iter(places.iter().map(|place| (&target(place).query, budget)));
    // Another shard may fail meanwhile. Later statements would then wait for locks in a transaction that is doomed.
    let is_wanted = |at: usize| progress.lock().is_wanted(places[at].0);
    let batch = Batch { statements: &statements, is_pipelined: false, is_wanted: Some(&is_wanted), end };
    open.has_run = true;
    let submitted = open.branch.submit(batch).await;
    for (place @ &(operation, position), part) in places.iter().zip(submitted.outcomes) {
        let part = target(place).check(part).map_err(|error| (operation, error))?;
        open.has_shown |= part.rows.is_some();
        let Some(parts) = progress.lock().add(operation, position, part) else { continue };
        let outcome = steps[operation].conclude(parts, budget).await.map_err(|error| (operation, error))?;
        progress.lock().outcomes[operation] = outcome;
    }
    submitted.error.map_or(Ok(()), |error| Err((places[error.operation.unwrap_or(0)].0, error)))
}

/// A branch gets its statements in as few batches as their checks allow.
async fn run_on(open: &mut OpenBranch, steps: &[Step], budget: &Budget, progress: &Mutex<Progress>) {
    let mut places = Vec::new();
    for (operation, step) in steps.iter().enumerate() {
        let own = step.plan.targets.iter().enumerate().filter(|(_, target)| target.shard.id == open.branch.shard.id);
        places.extend(own.map(|(position, _)| (operation, position)));
    }
    let mut rest = &places[..];
    loop {
        let wanted = rest.partition_point(|(operation, _)| progress.lock().is_wanted(*operation));
        if wanted == 0 {
            return;
        }
        let may_stop = |(operation, at): &Place| steps[*operation].may_stop_at(&steps[*operation].plan.targets[*at]);
        let batch;
        (batch, rest) = rest.split_at(rest[..wanted].iter().position(may_stop).map_or(wanted, |last| last + 1));
        let end = (open.is_last_use && rest.is_empty()).then_some(End::Rollback);
        if let Err((operation, error)) = run_batch(open, (steps, batch), end, budget, progress).await {
            let mut progress = progress.lock();
            if progress.is_wanted(operation) {
                progress.failure = Some(error.in_operation(operation));
            }
            return;
        }
    }
}

/// Unless `is_last` is set, more steps follow that may mend what a deferred constraint would refuse now.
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

impl Executor {
    async fn run_by_itself(&self, step: &Step, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
        step.check_count(match &step.versioning {
            Some(versioning) => versioning.run(self, &step.plan, branches, budget).await?,
            None if step.is_analysed => self.analyse(&step.plan, branches).await?,
            None => self.run_tree(&step.plan, branches, budget).await?,
        })
    }

    /// The branches must be open as [`needed`](super::needed) says.
    pub async fn execute(&self, steps: &[Step], branches: &mut Branches, budget: &Budget) -> Result<Vec<Outcome>> {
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
        for step in steps.iter().filter(|step| may_have_missed && !step.plan.look_ups.is_empty()) {
            Box::pin(self.check_look_ups(&step.plan)).await?;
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

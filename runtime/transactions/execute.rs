//! Opens a transaction's branches and runs its statements.
//!
//! Writing shards take their turns in the order of their ids. All transactions then take their
//! locks in one order of shards, and so never deadlock across shards. Reading shards run meanwhile.

use super::combine::combine;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::routing::{Plan, Target};
use crate::shards::{Begun, Branch, Budget, Outcome, Role, Shard};
use futures_util::future::join_all;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Step {
    pub plan: Plan,
    pub expect_rows: Option<u64>,
}

pub struct OpenBranch {
    pub branch: Branch,
    pub writes: bool,
}

/// Kept outside the futures that fill it, so that a timeout can still roll the branches back.
pub type Branches = BTreeMap<ShardId, OpenBranch>;

/// Each shard that the steps reach, with whether they may write there.
type Needed<'a> = BTreeMap<&'a ShardId, (&'a Arc<Shard>, bool)>;

fn needed(steps: &[Step], may_write: bool) -> Needed<'_> {
    let mut needed = Needed::new();
    for Step { plan, .. } in steps {
        for target in &plan.targets {
            needed.entry(&target.shard.id).or_insert((&target.shard, false)).1 |= plan.may_write && may_write;
        }
    }
    needed
}

/// Returns the shard on which `key` has already been committed, if there is one.
/// Without an `id`, every branch is read-only.
pub async fn open(
    steps: &[Step],
    id: Option<&TransactionId>,
    key: Option<&Digest>,
    branches: &mut Branches,
) -> Result<Option<Arc<Shard>>> {
    let needed = needed(steps, id.is_some());
    let writers = needed.values().filter(|(_, writes)| *writes).count();
    let role = |writes: bool| match id.filter(|_| writes) {
        None => Role::Reader,
        Some(id) if writers == 1 => Role::OnlyWriter(id, key),
        Some(id) => Role::OneOfWriters(id),
    };
    begin(needed, role, branches).await
}

/// Opens the branches that are not open yet, each ready to write later and to prepare.
pub async fn open_more(steps: &[Step], id: &TransactionId, branches: &mut Branches) -> Result<()> {
    let mut needed = needed(steps, true);
    needed.retain(|shard, (_, writes)| branches.get_mut(*shard).map(|open| open.writes |= *writes).is_none());
    begin(needed, |_| Role::OneOfWriters(id), branches).await.map(drop)
}

async fn begin<'a>(
    needed: Needed<'_>,
    role: impl Fn(bool) -> Role<'a>,
    branches: &mut Branches,
) -> Result<Option<Arc<Shard>>> {
    let mut beginning = Vec::new();
    for (shard, writes) in needed.values() {
        let role = role(*writes);
        beginning.push(shard.turn(!matches!(role, Role::Reader)).await?.begin(role));
    }
    let mut result = Ok(None);
    for ((shard, writes), begun) in needed.into_values().zip(join_all(beginning).await) {
        match begun {
            Ok(Begun::Branch(branch)) => drop(branches.insert(shard.id.clone(), OpenBranch { branch, writes })),
            Ok(Begun::KeyTaken) => result = Ok(Some(shard.clone())),
            Err(error) if matches!(result, Ok(None)) => result = Err(error),
            Err(_) => {}
        }
    }
    result
}

/// Ends branches that have written nothing of the client's.
pub async fn abandon(branches: Branches) {
    join_all(branches.into_values().map(|open| open.branch.rollback())).await;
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

async fn run_on(branch: &mut Branch, steps: &[Step], budget: &Budget, progress: &Mutex<Progress>) {
    for (operation, step) in steps.iter().enumerate() {
        let Some(target) = step.plan.targets.iter().position(|target| target.shard.id == branch.shard.id) else {
            continue;
        };
        if !progress.lock().is_wanted(operation) {
            return;
        }
        let part = branch.run(&step.plan.targets[target].query, budget).await;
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
        reading.push(run_on(&mut open.branch, steps, budget, &progress));
    }
    let writing = async {
        let last = writers.len().saturating_sub(1);
        for (position, OpenBranch { branch, .. }) in writers.into_iter().enumerate() {
            run_on(branch, steps, budget, &progress).await;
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

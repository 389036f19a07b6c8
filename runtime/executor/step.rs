//! One operation with its plan.

use super::branches::Needed;
use super::combine::combine;
use super::versions::Versioning;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::{Combine, Plan, Target};
use crate::shards::{Budget, Outcome, TableKind};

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

    /// Combines the outcomes of all the step's targets into one.
    pub async fn conclude(&self, parts: Vec<Outcome>, budget: &Budget) -> Result<Outcome> {
        self.plan.check_current()?;
        self.check_count(combine(&self.plan, parts, budget).await?)
    }

    /// Says whether its result on this target must be looked at before a later statement runs there.
    pub(super) fn may_stop_at(&self, target: &Target) -> bool {
        self.expect_rows.is_some() || target.if_written.is_some() || self.plan.targets.len() > 1
    }

    pub(super) fn check_count(&self, outcome: Outcome) -> Result<Outcome> {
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

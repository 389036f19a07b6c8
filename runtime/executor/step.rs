//! One operation with its plan.

use super::branches::Needed;
use super::combine::combine;
use super::versions::Versioning;
use crate::engine::Isolation;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::{Combine, Plan, Target};
use crate::shards::{Budget, Outcome, TableKind};
use std::collections::BTreeSet;

pub struct Step {
    pub plan: Plan,
    pub expect_rows: Option<u64>,
    /// The plan then only locks the entity's versions.
    pub versioning: Option<Box<Versioning>>,
    /// The plan runs, and the result is its explanation.
    pub is_analysed: bool,
}

impl Step {
    pub fn runs_by_itself(&self) -> bool {
        let is_plain = matches!(
            self.plan.combine,
            Combine::Concatenate | Combine::Copies { .. } | Combine::Sort(_) | Combine::Finish(_)
        );
        self.versioning.is_some()
            || self.is_analysed
            || !is_plain
            || !self.plan.feeds.is_empty()
            || self.plan.claims.is_some()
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
        versioning.iter().flat_map(|versioning| &versioning.shards).for_each(|shard| needed.add(shard, true));
        plan.each_node(&mut |node| {
            node.targets.iter().for_each(|target| needed.add(&target.shard, node.may_write));
            node.claims
                .iter()
                .flat_map(|claims| &claims.indexes)
                .for_each(|index| needed.add(&index.claims.shard, true));
            match &node.combine {
                Combine::Move(moved) => moved.destinations.iter().for_each(|(_, shard)| needed.add(shard, true)),
                Combine::Copy(copy) => copy.copies.iter().for_each(|copy| needed.add(&copy.shard, true)),
                _ => {}
            }
        });
    }
    needed
}

/// A view may call a function that writes. A branch that allows this must then commit it.
pub fn may_hide_writes(steps: &[Step], shard: &ShardId) -> bool {
    let mut targets = Vec::new();
    steps.iter().for_each(|step| step.plan.each_node(&mut |node| targets.extend(&node.targets)));
    let tables = targets.into_iter().filter(|target| target.shard.id == *shard).flat_map(|target| &target.query.tables);
    tables.into_iter().any(|table| matches!(table.kind, TableKind::View(_)))
}

/// Gives the level that a write needs whose inputs are read without locks. Unless those of several shards come from one
/// snapshot, it could store half of another transaction. And MySQL would have locked them, so there the transaction must
/// not overwrite what has changed since.
pub fn level_for_inputs(steps: &[Step]) -> Option<Isolation> {
    let mut level = None;
    for step in steps.iter().filter(|step| !step.plan.feeds.is_empty()) {
        let (mut writes, mut locks, mut would_lock, mut read) = (false, false, false, BTreeSet::new());
        step.plan.each_node(
            &mut |node| match (node.may_write, node.targets.iter().any(|target| target.query.writes)) {
                (false, _) => {
                    for shard in node.targets.iter().filter(|_| !node.tables.is_empty()).map(|target| &target.shard) {
                        would_lock |= shard.engine.dialect().semantics.locks_what_writes_read;
                        read.insert(&shard.id);
                    }
                }
                (true, true) => writes = true,
                (true, false) => locks = true,
            },
        );
        match writes && !locks {
            true if would_lock => return Some(Isolation::Snapshot),
            true if read.len() > 1 => level = Some(Isolation::RepeatableRead),
            _ => {}
        }
    }
    level
}

//! Turns a request's operations into steps, and locks their tables against rebalancing.

use super::Executor;
use super::operation::Operation;
use super::step::Step;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::{Epoch, Given, Plan, TableLocks};
use crate::sql::Explain;
use crate::telemetry::traced;
use std::collections::BTreeSet;

#[derive(Clone, Copy)]
struct Manner {
    read_only: bool,
    has_snapshot: bool,
}

impl Executor {
    pub fn check_count(&self, operations: &[Operation]) -> Result<()> {
        match (operations.len(), self.limits.operations) {
            (0, _) => Err(Code::InvalidRequest.error("`operations` is empty")),
            (given, most) if given > most => {
                Err(Code::LimitExceeded.error(format!("there are {given} operations, and limits.operations is {most}")))
            }
            _ => match operations.iter().position(|one| {
                one.sql.is_none() && one.new_version.is_none() && one.terminate.is_none() && one.publish.is_none()
            }) {
                Some(index) => Err(Code::InvalidRequest.error(format!("operations[{index}]: missing field `sql`"))),
                None => Ok(()),
            },
        }
    }

    async fn step(
        &self,
        operation: &Operation,
        in_use: &BTreeSet<ShardId>,
        Manner { read_only, has_snapshot }: Manner,
    ) -> Result<Step> {
        let (given, expect_rows) =
            (Given { may_look_up: in_use.is_empty() && !has_snapshot, ..operation.given()? }, operation.expect_rows);
        let refused = || Err(Code::ReadOnly.error("a query or read-only transaction cannot write or lock rows"));
        let has_more =
            !given.params.is_empty() || given.shard.is_some() || given.key.is_some() || given.validity.is_some();
        match (&operation.sql, &operation.new_version, &operation.terminate) {
            others if operation.publish.is_some() => {
                let is_alone = matches!(others, (None, None, None))
                    && given.params.is_empty()
                    && given.validity.is_none()
                    && given.key.is_none();
                if !is_alone || expect_rows.is_some() {
                    return Err(Code::InvalidRequest.error("an operation with `publish` takes only `shard` beside it"));
                }
                if read_only {
                    return Err(Code::ReadOnly.error("a read-only transaction cannot publish"));
                }
                Ok(Step { plan: Plan::nothing(), expect_rows, versioning: None, is_analysed: false })
            }
            (Some(sql), None, None) => {
                let prepared = self.router.prepare(sql).await?;
                let statement = &prepared.statement;
                if read_only
                    && (statement.changes_rows() || statement.locks)
                    && statement.explain != Some(Explain::Plan)
                {
                    return refused();
                }
                let mut plan = self.router.plan(&prepared, given, in_use).await?;
                for look_up in plan.look_ups.iter().filter(|look_up| look_up.has_changed_hands()) {
                    self.commits.settled(std::slice::from_ref(&look_up.shard)).await?;
                }
                if read_only {
                    plan.forbid_writes();
                }
                Ok(Step {
                    plan,
                    expect_rows,
                    versioning: None,
                    is_analysed: statement.explain == Some(Explain::Analyze),
                })
            }
            (None, Some(change), None) | (None, None, Some(change)) if !has_more => {
                if read_only {
                    return refused();
                }
                let (plan, versioning) = Box::pin(self.plan_versioning(change, operation.terminate.is_some())).await?;
                Ok(Step { plan, expect_rows, versioning: Some(Box::new(versioning)), is_analysed: false })
            }
            _ => Err(Code::InvalidRequest.error("`new_version` or `terminate` must be alone in its operation")),
        }
    }

    /// The plans hold for as long as the table locks do.
    pub async fn plan(
        &self,
        operations: &[Operation],
        in_use: BTreeSet<ShardId>,
        read_only: bool,
        table_locks: &mut TableLocks,
    ) -> Result<Vec<Step>> {
        let (mut was_refused, manner) = (false, Manner { read_only, has_snapshot: table_locks.is_pinned() });
        loop {
            let (epoch, steps) = (Epoch::now(), self.plan_once(operations, in_use.clone(), manner).await);
            // The planner may have seen one of two joined tables before a rebalancing batch, and the other after it.
            if steps.as_ref().is_err_and(|error| error.code == Code::Unsupported) && !was_refused {
                was_refused = true;
                self.router.placements.until_thawed().await;
                if Epoch::now() != epoch {
                    continue;
                }
            }
            let steps = steps?;
            let mut tables = Vec::new();
            steps.iter().for_each(|step| step.plan.each_node(&mut |node| tables.extend(&node.tables)));
            if table_locks.acquire(tables, epoch).await? {
                return Ok(steps);
            }
        }
    }

    async fn plan_once(
        &self,
        operations: &[Operation],
        mut in_use: BTreeSet<ShardId>,
        manner: Manner,
    ) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        for (index, operation) in operations.iter().enumerate() {
            let step = traced(tracing::trace_span!("route", operation = index), self.step(operation, &in_use, manner));
            let step = step.await.map_err(|error| error.in_operation(index))?;
            step.plan.each_node(&mut |node| in_use.extend(node.targets.iter().map(|target| target.shard.id.clone())));
            steps.push(step);
            tokio::task::consume_budget().await;
        }
        Ok(steps)
    }
}

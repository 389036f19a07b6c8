//! Requests that consist of SQL statements: a one-shot transaction, and a query.

use super::execute::{self, Step};
use super::open::{self, Branches, Needed, Opener};
use super::options::{Options, time_limit};
use super::outbox::Outbox;
use super::request::{Failure, Operation, Reply, Request};
use super::run::{Idempotency, Work, results_of};
use super::{Admission, Coordinator};
use crate::envelope::{Origin, Trace};
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::routing::{Epoch, Plan, TableLocks};
use crate::shards::{Budget, Outcome, Role};
use crate::telemetry::{METRICS, traced};
use serde_json::value::RawValue;
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::time::Instant;

/// A longer transaction gains little from a shared commit, and would hold the others up.
const MAX_STEPS_TO_SHARE: usize = 16;

struct Statements {
    operations: Vec<Operation>,
    read_only: bool,
    trace: Option<Trace>,
}

impl Work for Statements {
    type Plan = (Arc<[Step]>, Outbox);

    async fn plan(
        &self,
        coordinator: &Coordinator,
        id: &TransactionId,
        table_locks: &mut TableLocks,
    ) -> Result<(Self::Plan, Needed)> {
        let steps = coordinator.plan(&self.operations, BTreeSet::new(), self.read_only, table_locks).await?;
        let (mut needed, mut outbox) = (execute::needed(&steps), Outbox::default());
        if self.operations.iter().any(|operation| operation.publish.is_some()) {
            outbox.note(coordinator, &self.operations, &steps, &Origin::root(id, self.trace.clone()))?;
            outbox.place(coordinator).await?;
            outbox.add_shards_to(&mut needed);
        }
        Ok(((steps.into(), outbox), needed))
    }

    /// One that publishes has a step with no shard, which no convoy takes.
    fn steps((steps, _): &Self::Plan) -> Option<&Arc<[Step]>> {
        (steps.len() <= MAX_STEPS_TO_SHARE).then_some(steps)
    }

    async fn run(
        &self,
        coordinator: &Coordinator,
        (steps, outbox): &Self::Plan,
        branches: &mut Branches,
    ) -> Result<Box<RawValue>> {
        let outcomes = coordinator.execute(steps, branches, &Budget::new(coordinator.limits.result_bytes)).await?;
        outbox.store(branches).await?;
        results_of(&outcomes)
    }
}

impl Coordinator {
    pub(super) fn check_count(&self, operations: &[Operation]) -> Result<()> {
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

    async fn step(&self, operation: &Operation, in_use: &BTreeSet<ShardId>, read_only: bool) -> Result<Step> {
        let (given, expect_rows) = (operation.given()?, operation.expect_rows);
        let refused = || Err(Code::ReadOnly.error("a query or read-only transaction cannot write or lock rows"));
        let has_more = !given.params.is_empty() || given.shard.is_some() || given.validity.is_some();
        match (&operation.sql, &operation.new_version, &operation.terminate) {
            others if operation.publish.is_some() => {
                let is_alone =
                    matches!(others, (None, None, None)) && given.params.is_empty() && given.validity.is_none();
                if !is_alone || expect_rows.is_some() {
                    return Err(Code::InvalidRequest.error("an operation with `publish` takes only `shard` beside it"));
                }
                if read_only {
                    return Err(Code::ReadOnly.error("a read-only transaction cannot publish"));
                }
                Ok(Step { plan: Plan::nothing(), expect_rows, versioning: None })
            }
            (Some(sql), None, None) => {
                let statement = self.router.parse(sql).await?;
                if read_only && (statement.writes || statement.locks) && !statement.is_explained {
                    return refused();
                }
                let mut plan = self.router.plan(&statement, given, in_use).await?;
                // The shard itself refuses a function that turns out to write.
                plan.may_write &= !read_only;
                Ok(Step { plan, expect_rows, versioning: None })
            }
            (None, Some(change), None) | (None, None, Some(change)) if !has_more => {
                if read_only {
                    return refused();
                }
                let (plan, versioning) = Box::pin(self.plan_versioning(change, operation.terminate.is_some())).await?;
                Ok(Step { plan, expect_rows, versioning: Some(Box::new(versioning)) })
            }
            _ => Err(Code::InvalidRequest.error("`new_version` or `terminate` must be alone in its operation")),
        }
    }

    /// The plans hold for as long as the table locks does.
    pub(super) async fn plan(
        &self,
        operations: &[Operation],
        in_use: BTreeSet<ShardId>,
        read_only: bool,
        table_locks: &mut TableLocks,
    ) -> Result<Vec<Step>> {
        let mut was_refused = false;
        loop {
            let (epoch, steps) = (Epoch::now(), self.plan_once(operations, in_use.clone(), read_only).await);
            // It may have seen one of two joined tables before a batch, and the other after it.
            if steps.as_ref().is_err_and(|error| error.code == Code::Unsupported) && !was_refused {
                was_refused = true;
                self.router.placements.until_thawed().await;
                if Epoch::now() != epoch {
                    continue;
                }
            }
            let steps = steps?;
            if table_locks.acquire(steps.iter().flat_map(|step| &step.plan.tables).collect(), epoch).await? {
                return Ok(steps);
            }
        }
    }

    async fn plan_once(
        &self,
        operations: &[Operation],
        mut in_use: BTreeSet<ShardId>,
        read_only: bool,
    ) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        for (index, operation) in operations.iter().enumerate() {
            let step =
                traced(tracing::trace_span!("route", operation = index), self.step(operation, &in_use, read_only));
            let step = step.await.map_err(|error| error.in_operation(index))?;
            in_use.extend(step.plan.targets.iter().map(|target| target.shard.id.clone()));
            steps.push(step);
            tokio::task::consume_budget().await;
        }
        Ok(steps)
    }

    /// If this is cancelled before the commit starts, the transaction rolls back.
    pub async fn transact(
        self: &Arc<Self>,
        admission: Admission,
        request: Request,
        key: Option<&[u8]>,
    ) -> Result<Reply, Failure> {
        let options = Options::of(&request, &self.settings.get())?;
        if request.shards.is_some() {
            return Err(Code::InvalidRequest.error("`shards` is only for /v1/transactions/begin").into());
        }
        let operations = request.operations.ok_or_else(|| Code::InvalidRequest.error("missing field `operations`"))?;
        self.check_count(&operations)?;
        let idempotency = |key| {
            // It ignores the body's layout, and the options, which a retry may well change.
            let body = serde_json::to_vec(&(&request.name, &operations)).map_err(|error| Code::Internal.error(error));
            body.map(|body| Idempotency { key: Digest::of(key), fingerprint: Digest::of(body) })
        };
        let idempotency = key.map(idempotency).transpose()?;
        let work = Statements { operations, read_only: options.read_only, trace: options.trace.clone() };
        self.one_shot(admission, work, options, idempotency).await
    }

    /// May be cancelled: its connections are then closed and their statements stopped.
    pub async fn query(&self, operation: Operation, timeout_ms: Option<u64>) -> Result<Outcome> {
        let timeout = time_limit(timeout_ms, self.settings.get().timeout)?;
        METRICS.queries.inc();
        let mut branches = Branches::new();
        let read = async {
            let mut table_locks = TableLocks::default();
            let steps = self.plan(&[operation], BTreeSet::new(), true, &mut table_locks).await?;
            Opener::new(None).begin(&execute::needed(&steps), |_, _| Role::Reader, &mut branches).await?;
            self.cut_readers(&mut branches).await?;
            // No later move shows in a cut.
            let _table_locks = Some(table_locks).filter(|_| branches.len() < 2);
            self.execute(&steps, &mut branches, &Budget::new(self.limits.result_bytes)).await
        };
        let outcomes = self.until(Instant::now() + timeout, timeout, read).await;
        open::abandon(branches).await;
        Ok(outcomes.map_err(|error| Error { operation: None, ..error })?.pop().unwrap_or_default())
    }
}

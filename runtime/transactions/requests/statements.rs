//! A one-shot transaction that consists of SQL statements and events.

use super::one_shot::{AsSteps, Reply, Work, one_shot};
use super::options::{Options, Request};
use crate::error::{Code, Result};
use crate::executor::{Needed, Operation, Step};
use crate::ids::Digest;
use crate::shards::{Budget, Outcome};
use crate::transactions::context::Context;
use crate::transactions::idempotency::{Encode, Idempotency, fingerprint};
use crate::transactions::reply::Failure;
use crate::transactions::tasks::Admission;
use crate::transactions::transaction::Transaction;
use std::sync::Arc;

/// A longer transaction gains little from a shared commit, and would hold the others up.
const MAX_STEPS_TO_SHARE: usize = 16;

struct Statements(Vec<Operation>);

impl Work for Statements {
    type Plan = Arc<[Step]>;
    type Output = Vec<Outcome>;

    async fn plan(&self, transaction: &mut Transaction) -> Result<(Self::Plan, Needed)> {
        let steps = transaction.plan(&self.0).await?;
        let needed = transaction.needs(&self.0, &steps).await?;
        Ok((steps, needed))
    }

    /// A transaction that publishes has a step with no shard, which no group takes.
    fn as_steps(steps: &Self::Plan) -> Option<AsSteps<'_, Self::Output>> {
        (steps.len() <= MAX_STEPS_TO_SHARE).then_some((steps, |outcomes| outcomes))
    }

    async fn run(&self, transaction: &mut Transaction, steps: &Self::Plan) -> Result<Self::Output> {
        let budget = Budget::new(transaction.context().limits.result_bytes);
        transaction.run(steps, &budget).await
    }
}

/// An idempotency key comes with the function that renders the results, since the rendered reply is what is kept. If
/// this is cancelled before the commit starts, the transaction rolls back.
pub async fn transact(
    context: &Arc<Context>,
    admission: Admission,
    request: Request,
    key: Option<(&[u8], Encode<Vec<Outcome>>)>,
) -> Result<Reply<Vec<Outcome>>, Failure> {
    let options = Options::of(&request, &context.settings.get())?;
    if request.shards.is_some() {
        return Err(Code::InvalidRequest.error("`shards` is only for /v1/transactions/begin").into());
    }
    let operations = request.operations.ok_or_else(|| Code::InvalidRequest.error("missing field `operations`"))?;
    context.executor.check_count(&operations)?;
    let idempotency = |(key, encode)| {
        // The fingerprint leaves out the options, which a retry may well change.
        fingerprint(&(&request.name, &operations)).map(|fingerprint| Idempotency {
            key: Digest::of(key),
            fingerprint,
            encode,
        })
    };
    let idempotency = key.map(idempotency).transpose()?;
    one_shot(context, admission, Statements(operations), options, idempotency).await
}

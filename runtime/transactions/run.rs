//! One transaction, from its request until it is ready to commit or roll back.

use super::commit::{Answer, Ending, Succeeded};
use super::execute::{self, Branches, Step};
use super::{Admission, Coordinator, Failure, Operation, Reply, Request, request};
use crate::error::{Class, Code, Result};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::KeptReply;
use crate::shards::{Budget, Shard};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

/// A kept reply must fit MySQL's default packet size, with room to spare.
const MAX_KEPT_REPLY_BYTES: usize = 4 << 20;

struct Idempotency {
    key: Digest,
    fingerprint: Digest,
}

struct Attempt {
    branches: Branches,
    /// No earlier request with its key has committed. Until that is known, a failure is no rollback.
    is_first: bool,
}

enum Executed {
    Now(Succeeded),
    /// A request with the same idempotency key has committed.
    Before(Result<Reply>),
}

impl Coordinator {
    /// If this is cancelled before the commit starts, the transaction rolls back.
    pub async fn transact(
        self: &Arc<Self>,
        admission: Admission,
        request: Request,
        key: Option<&[u8]>,
    ) -> Result<Reply, Failure> {
        request.check(&self.limits)?;
        let timeout = request::time_limit(request.timeout_ms, self.settings.timeout)?;
        let idempotency = key
            .map(|key| request.fingerprint().map(|fingerprint| Idempotency { key: Digest::of(key), fingerprint }))
            .transpose()?;
        let id = TransactionId::new(request.name.as_deref(), chrono::Utc::now());
        let span = tracing::info_span!("transaction", %id);

        // In its own task, since a commit must run to its end whether or not the client stays.
        let (answer, answered) = oneshot::channel();
        let coordinator = self.clone();
        let task = async move {
            let _admission = admission;
            coordinator.run(id, request, idempotency, timeout, answer).await;
        };
        self.running.spawn(task.instrument(span));
        answered.await.map_err(|_| Code::Internal.error("the transaction failed unexpectedly, before its commit"))?
    }

    pub(super) async fn until<T>(
        &self,
        deadline: Instant,
        timeout: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            result = work => result,
            () = tokio::time::sleep_until(deadline) => {
                Err(Code::Timeout.error(format!("it ran into its timeout of {}", humantime::format_duration(timeout))))
            }
            () = self.stopping.cancelled() => Err(Code::ShuttingDown.error("the server is shutting down")),
        }
    }

    async fn run(
        &self,
        id: TransactionId,
        request: Request,
        idempotency: Option<Idempotency>,
        timeout: Duration,
        mut answer: Answer,
    ) {
        let deadline = Instant::now() + timeout;
        let _key_lock = match &idempotency {
            None => None,
            Some(Idempotency { key, .. }) => tokio::select! {
                lock = tokio::time::timeout_at(deadline, self.keys.lock(key)) => match lock {
                    Ok(lock) => Some(lock),
                    Err(_) => {
                        let error = Code::InProgress.error("a request with this idempotency key is still running");
                        return drop(answer.send(Err(error.into())));
                    }
                },
                () = answer.closed() => return,
            },
        };

        let entry = self.in_flight.enter(id);
        let mut attempt = Attempt { branches: Branches::new(), is_first: idempotency.is_none() };
        let executed = tokio::select! {
                   biased;
                   () = answer.closed() => Err(Code::Cancelled.error("the client went away")),
                   executed = self.until(deadline, timeout, Box::pin(self.execute(&entry.id, &request, idempotency.as_ref(), &mut attempt))) => executed,
        };
        let Attempt { branches, is_first } = attempt;
        let result = match executed {
            Ok(Executed::Now(succeeded)) => Ok(succeeded),
            Ok(Executed::Before(replay)) => {
                execute::abandon(branches).await;
                return drop(answer.send(replay.map_err(Failure::from)));
            }
            Err(error) if !is_first || (branches.is_empty() && error.code.class() == Class::Invalid) => {
                execute::abandon(branches).await;
                return drop(answer.send(Err(error.into())));
            }
            Err(error) => Err(error),
        };
        let key = idempotency.map(|idempotency| idempotency.key);
        self.end(Ending { entry, branches, result, key, deadline, answer }).await;
    }

    pub(super) async fn plan(&self, operations: &[Operation], mut in_use: BTreeSet<ShardId>) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        for (index, operation) in operations.iter().enumerate() {
            let plan = async {
                let statement = self.router.parse(&operation.sql).await?;
                self.router.plan(&statement, &operation.params, operation.shard.as_deref(), &in_use).await
            };
            let plan = plan.await.map_err(|error| error.in_operation(index))?;
            in_use.extend(plan.targets.iter().map(|target| target.shard.id.clone()));
            steps.push(Step { plan, expect_rows: operation.expect_rows });
            tokio::task::consume_budget().await;
        }
        Ok(steps)
    }

    async fn execute(
        &self,
        id: &TransactionId,
        request: &Request,
        idempotency: Option<&Idempotency>,
        attempt: &mut Attempt,
    ) -> Result<Executed> {
        let Attempt { branches, is_first } = attempt;
        let key = idempotency.map(|idempotency| &idempotency.key);
        if let Some(replay) = self.replay(idempotency, None).await? {
            return Ok(replay);
        }
        let steps = self.plan(&request.operations, BTreeSet::new()).await?;
        failpoint::reach(Point::AfterPlanning).await;
        let taken_on = execute::open(&steps, Some(id), key, branches).await?;
        // Even if the key was free: since the first look, clean-up may have moved it from its marker to the log.
        if let Some(replay) = self.replay(idempotency, taken_on.as_deref()).await? {
            return Ok(replay);
        }

        *is_first = true;

        let outcomes = execute::run(&steps, branches, &Budget::new(self.limits.result_bytes)).await?;
        let results = serde_json::value::to_raw_value(&outcomes).map_err(|error| Code::Internal.error(error))?;
        let Some(Idempotency { key, fingerprint }) = idempotency else {
            return Ok(Executed::Now(Succeeded { results, kept: None, changes: None }));
        };
        if results.get().len() > MAX_KEPT_REPLY_BYTES {
            let most = MAX_KEPT_REPLY_BYTES >> 20;
            return Err(Code::ResultTooLarge.error(format!("with an idempotency key, the results may have {most} MiB")));
        }
        let shards = branches.keys().cloned().collect();
        let kept = KeptReply { id: id.clone(), fingerprint: fingerprint.clone(), shards, results: results.clone() };
        if let [only] = branches.values_mut().filter(|open| open.writes).collect::<Vec<_>>().as_mut_slice() {
            only.branch.keep_reply(key, &kept.to_bytes()).await?;
        }
        Ok(Executed::Now(Succeeded { results, kept: Some(kept), changes: None }))
    }

    /// `taken_on` is the shard whose marker holds the key.
    async fn replay(&self, idempotency: Option<&Idempotency>, taken_on: Option<&Shard>) -> Result<Option<Executed>> {
        let Some(Idempotency { key, fingerprint }) = idempotency else { return Ok(None) };
        let marked = match taken_on {
            Some(shard) => shard.kept_reply(key).await?,
            None => None,
        };
        let kept = match marked {
            Some(bytes) => Some(KeptReply::from_bytes(&bytes)?),
            None => self.log.reply(key).await?,
        };
        if kept.is_none() && taken_on.is_some() {
            return Err(Code::Conflict.error("the idempotency key has just expired"));
        }
        Ok(kept.map(|kept| Executed::Before(Reply::replay(kept, fingerprint))))
    }
}

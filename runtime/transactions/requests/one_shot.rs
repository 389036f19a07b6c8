//! A transaction that comes whole in one request: its attempts, and its idempotency key.

use super::options::Options;
use crate::error::{Class, Code, Result};
use crate::executor::{Needed, Step};
use crate::failpoint::{self, Point};
use crate::log::{Batch, KeptReply};
use crate::protocol::State;
use crate::shards::Outcome;
use crate::telemetry::METRICS;
use crate::transactions::context::Context;
use crate::transactions::groups::MIN_TIME_TO_SHARE;
use crate::transactions::idempotency::{Idempotency, KeyChecker, Results};
use crate::transactions::reply::{Committed, Failure};
use crate::transactions::tasks::{Admission, client_left};
use crate::transactions::transaction::{Settings, Transaction};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tracing::Instrument;

/// What a one-shot transaction does. Each attempt plans and runs it anew.
pub trait Work: Send + Sync + 'static {
    type Plan: Send + Sync;
    type Output: Send + 'static;

    /// Locks the tables that it uses, and says which shards it needs.
    fn plan(&self, transaction: &mut Transaction) -> impl Future<Output = Result<(Self::Plan, Needed)>> + Send;

    /// Gives the plan's steps, if the work consists only of those and so may run in a commit group.
    fn as_steps(_: &Self::Plan) -> Option<AsSteps<'_, Self::Output>> {
        None
    }

    /// Runs the plan. The branches that it needs are already open.
    fn run(
        &self,
        transaction: &mut Transaction,
        plan: &Self::Plan,
    ) -> impl Future<Output = Result<Self::Output>> + Send;
}

/// Steps, and what makes a work's output of their results.
pub type AsSteps<'a, T> = (&'a Arc<[Step]>, fn(Vec<Outcome>) -> T);

pub struct Reply<T> {
    pub committed: Committed,
    pub results: Results<T>,
    /// This is set if the request took more than one attempt.
    pub attempts: Option<u32>,
    /// This is the kept reply to an earlier request with the same idempotency key.
    pub replayed: bool,
}

impl<T> Reply<T> {
    fn new(committed: Committed, results: Results<T>) -> Self {
        Self { committed, results, attempts: None, replayed: false }
    }

    fn replay(KeptReply { id, shards, results, .. }: KeptReply) -> Self {
        let (pending_shards, votes) = Default::default();
        Self { replayed: true, ..Self::new(Committed { id, shards, pending_shards, votes }, Results::Encoded(results)) }
    }
}

type Answer<T> = oneshot::Sender<Result<Reply<T>, Failure>>;

struct OneShot<W: Work> {
    context: Arc<Context>,
    work: W,
    options: Options,
    settings: Settings,
    idempotency: Option<Idempotency<W::Output>>,
    deadline: Instant,
}

/// How far an attempt has come without an error.
enum Executed<T> {
    ReadyToCommit(Results<T>),
    /// The transaction has ended in a commit group, or an earlier request with its idempotency key has committed.
    Ended(Result<Reply<T>, Failure>),
}

/// If this is cancelled before the commit starts, the transaction rolls back.
pub async fn one_shot<W: Work>(
    context: &Arc<Context>,
    admission: Admission,
    work: W,
    options: Options,
    idempotency: Option<Idempotency<W::Output>>,
) -> Result<Reply<W::Output>, Failure> {
    let key = idempotency.as_ref().map(|idempotency| idempotency.key.clone());
    let (settings, deadline) = (Settings { key, ..options.settings() }, Instant::now() + options.timeout);
    let request = OneShot { context: context.clone(), work, options, settings, idempotency, deadline };
    // The transaction gets its own task, since a commit must run to its end whether or not the client stays.
    let (answer, answered) = oneshot::channel();
    let task = async move {
        let _admission = admission;
        // Spawning copies the task several times, so its large part is made only once it runs.
        Box::pin(request.run(answer)).await;
    };
    context.tasks.track(task.in_current_span());
    answered.await.map_err(|_| Code::Internal.error("the transaction failed unexpectedly, before its commit"))?
}

impl<W: Work> OneShot<W> {
    async fn run(&self, mut answer: Answer<W::Output>) {
        let _key_lock = match &self.idempotency {
            None => None,
            Some(Idempotency { key, .. }) => tokio::select! {
                lock = tokio::time::timeout_at(self.deadline, self.context.log.lock(format!("key/{key}"))) => match lock {
                    Ok(Ok(lock)) => Some(lock),
                    Ok(Err(error)) => return drop(answer.send(Err(error.into()))),
                    Err(_) => {
                        let error = Code::InProgress.error("a request with this idempotency key is still running");
                        return drop(answer.send(Err(error.into())));
                    }
                },
                () = answer.closed() => return,
            },
        };
        for number in 1.. {
            // Each attempt has its own id, since recovery may still be rolling back the branches of the last.
            let may_share = number == 1 && self.options.isolation.is_none();
            let group_size = if may_share { self.options.group_commit_size } else { 1 };
            let mut transaction = Transaction::begin(&self.context, Settings { group_size, ..self.settings.clone() });
            let span = tracing::info_span!("transaction", id = %transaction.id());
            let Some((kept, pause)) = self.attempt(transaction, number, answer).instrument(span).await else { return };
            answer = kept;
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                () = self.context.tasks.closing.cancelled() => {}
                () = answer.closed() => return,
            }
        }
    }

    /// Gives the wait before another attempt, if there is to be one. An unknown outcome is never retried.
    fn pause_after(&self, number: u32, Failure { state, error, .. }: &Failure) -> Option<Duration> {
        let is_cut_off = |shard| {
            self.context
                .shards
                .get(shard)
                .is_ok_and(|shard| shard.breaker.refusal().is_some() || shard.gate.is_drained())
        };
        let may_pass = matches!(error.code, Code::Conflict | Code::ShardUnavailable)
            && matches!(state, None | Some(State::RolledBack))
            && !error.shard.as_ref().is_some_and(is_cut_off);
        let pause = Duration::from_millis(self.options.backoff.after(number, rand::random()).unsigned_abs());
        let has_time = Instant::now() + pause < self.deadline && !self.context.tasks.closing.is_cancelled();
        (may_pass && has_time && number < self.options.max_attempts).then_some(pause)
    }

    /// Makes one attempt. It either answers the caller, or returns the reply channel with the wait before the next
    /// attempt.
    async fn attempt(
        &self,
        mut transaction: Transaction,
        number: u32,
        mut answer: Answer<W::Output>,
    ) -> Option<(Answer<W::Output>, Duration)> {
        METRICS.retries.inc_by((number > 1).into());
        let (executed, is_first) = self.reach_end(&mut transaction, &mut answer).await;
        let conclude = |mut outcome: Result<Reply<W::Output>, Failure>| {
            if let Some(pause) = outcome.as_ref().err().and_then(|failure| self.pause_after(number, failure)) {
                return Some((answer, pause));
            }
            let (Ok(Reply { attempts, .. }) | Err(Failure { attempts, .. })) = &mut outcome;
            *attempts = (number > 1).then_some(number);
            drop(answer.send(outcome));
            None
        };
        let results = match executed {
            Ok(Executed::ReadyToCommit(results)) => Ok(results),
            Ok(Executed::Ended(outcome)) => {
                transaction.discard().await;
                return conclude(outcome);
            }
            // A request that is refused before it reaches any shard was never a transaction.
            Err(error) if !is_first || (transaction.branches().is_empty() && error.code.class() == Class::Invalid) => {
                return conclude(Err(transaction.discard().await.unwrap_or(error).into()));
            }
            Err(error) => Err(error),
        };
        let records = results.as_ref().map(|_| Batch::default()).map_err(Clone::clone);
        let reply =
            |outcome: Result<_, Failure>| conclude(outcome.and_then(|committed| Ok(Reply::new(committed, results?))));
        Box::pin(transaction.end_then(records, self.deadline, reply)).await
    }

    /// Runs the statements, and again alone if they were in a group that did not commit. It also says whether no
    /// earlier request with its key can have committed.
    async fn reach_end(
        &self,
        transaction: &mut Transaction,
        answer: &mut Answer<W::Output>,
    ) -> (Result<Executed<W::Output>>, bool) {
        let abort = transaction.abort_signal();
        loop {
            let mut key = self.idempotency.as_ref().map(|idempotency| KeyChecker::new(&self.context, idempotency));
            let executing = Box::pin(self.execute(transaction, key.as_mut()));
            let executed = tokio::select! {
                biased;
                () = answer.closed() => Err(client_left()),
                aborted = abort.wait() => Err(aborted),
                executed = self.context.tasks.until(self.deadline, self.options.timeout, executing) => executed,
            };
            let executed = match executed {
                Ok(Executed::ReadyToCommit(results)) if transaction.is_in_group() => {
                    let Some(outcome) = transaction.commit_in_group(Batch::default()).await else { continue };
                    Ok(Executed::Ended(outcome.map(|committed| Reply::new(committed, results))))
                }
                // The error may come from another member's rows, which will now never commit.
                Err(_) if transaction.is_in_group() => {
                    transaction.leave_group();
                    continue;
                }
                executed => executed,
            };
            return (executed, key.is_none_or(|key| key.is_new()));
        }
    }

    async fn execute(
        &self,
        transaction: &mut Transaction,
        mut key: Option<&mut KeyChecker<'_>>,
    ) -> Result<Executed<W::Output>> {
        if let Some(key) = &mut key
            && let Some(kept) = key.advance().await?
        {
            return Ok(Executed::Ended(Ok(Reply::replay(kept))));
        }
        let (plan, needed) = self.work.plan(transaction).await?;
        failpoint::reach(Point::AfterPlanning).await;
        let shared = self.run_in_group(transaction, &plan).await;
        let taken_on = if shared.is_some() { None } else { transaction.open_all(&needed).await? };
        if let Some(key) = key
            && let Some(kept) = key.after_opening(taken_on.map(|shard| shard.id.clone())).await?
        {
            return Ok(Executed::Ended(Ok(Reply::replay(kept))));
        }
        let results = match shared {
            Some(results) => results,
            None => self.work.run(transaction, &plan).await?,
        };
        transaction.finish().await?;
        transaction.check_isolation(&needed).await?;
        let Some(idempotency) = &self.idempotency else { return Ok(Executed::ReadyToCommit(Results::Typed(results))) };
        let kept = idempotency.to_keep(transaction.id().clone(), transaction.shards(), results)?;
        let results = Results::Encoded(kept.results.clone());
        transaction.keep_reply(kept).await.map(|()| Executed::ReadyToCommit(results))
    }

    /// Runs the plan in a commit group, or gives `None` if the transaction is to run alone.
    async fn run_in_group(&self, transaction: &mut Transaction, plan: &W::Plan) -> Option<W::Output> {
        let time_left = self.deadline - Instant::now();
        let (steps, output) = W::as_steps(plan).filter(|_| time_left >= MIN_TIME_TO_SHARE)?;
        let patience = transaction.group_patience().min(time_left / 2);
        timeout(patience, transaction.join_group(steps, Some(self.deadline))).await.ok()?.map(output)
    }
}

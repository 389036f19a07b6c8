//! A one-shot transaction, from its request until it is ready to commit or roll back, and its retries.

use super::commit::{Ending, Succeeded};
use super::in_flight::Abort;
use super::open::{self, Branches, Needed, Opener};
use super::{Admission, Coordinator, Failure, Options, Reply};
use crate::error::{Class, Code, Error, Result};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, TransactionId};
use crate::log::KeptReply;
use crate::protocol::State;
use crate::shards::Shard;
use crate::telemetry::METRICS;
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

/// A kept reply must fit MySQL's default packet size, with room to spare.
const MAX_KEPT_REPLY_BYTES: usize = 4 << 20;

/// What a one-shot transaction does. Each attempt plans and runs it anew.
pub trait Work: Send + Sync + 'static {
    type Plan: Send + Sync;

    fn plan(
        &self,
        coordinator: &Coordinator,
        id: &TransactionId,
    ) -> impl Future<Output = Result<(Self::Plan, Needed)>> + Send;

    /// Gives the reply's results.
    fn run(
        &self,
        coordinator: &Coordinator,
        plan: &Self::Plan,
        branches: &mut Branches,
    ) -> impl Future<Output = Result<Box<RawValue>>> + Send;
}

pub struct Idempotency {
    pub key: Digest,
    /// Of all in the request that decides what it does.
    pub fingerprint: Digest,
}

type Answer = oneshot::Sender<Result<Reply, Failure>>;

struct OneShot<'a, W> {
    coordinator: &'a Coordinator,
    work: W,
    options: Options,
    idempotency: Option<Idempotency>,
    opener: Opener,
    deadline: Instant,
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

pub(super) fn timed_out(timeout: Duration) -> Error {
    Code::Timeout.error(format!("it ran into its timeout of {}", humantime::format_duration(timeout)))
}

pub(super) fn client_left() -> Error {
    Code::Cancelled.error("the client went away")
}

impl Coordinator {
    /// If this is cancelled before the commit starts, the transaction rolls back.
    pub async fn one_shot(
        self: &Arc<Self>,
        admission: Admission,
        work: impl Work,
        options: Options,
        idempotency: Option<Idempotency>,
    ) -> Result<Reply, Failure> {
        // In its own task, since a commit must run to its end whether or not the client stays.
        let (answer, answered) = oneshot::channel();
        let coordinator = self.clone();
        let task = async move {
            let _admission = admission;
            let (opener, deadline) = (Opener::new(options.isolation), Instant::now() + options.timeout);
            OneShot { coordinator: &coordinator, work, options, idempotency, opener, deadline }.run(answer).await;
        };
        self.running.spawn(task.in_current_span());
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
            () = tokio::time::sleep_until(deadline) => Err(timed_out(timeout)),
            () = self.stopping.cancelled() => Err(super::shutting_down()),
        }
    }
}

impl<W: Work> OneShot<'_, W> {
    async fn run(&self, mut answer: Answer) {
        let _key_lock = match &self.idempotency {
            None => None,
            Some(Idempotency { key, .. }) => tokio::select! {
                lock = tokio::time::timeout_at(self.deadline, self.coordinator.keys.lock(key)) => match lock {
                    Ok(lock) => Some(lock),
                    Err(_) => {
                        let error = Code::InProgress.error("a request with this idempotency key is still running");
                        return drop(answer.send(Err(error.into())));
                    }
                },
                () = answer.closed() => return,
            },
        };
        for number in 1.. {
            // Each has its own id, since recovery may still be rolling back the branches of the last.
            let id = TransactionId::new(self.options.name.as_deref(), chrono::Utc::now());
            let span = tracing::info_span!("transaction", %id);
            let Some((kept, pause)) = self.attempt(id, number, answer).instrument(span).await else { return };
            answer = kept;
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                () = self.coordinator.closing.cancelled() => {}
                () = answer.closed() => return,
            }
        }
    }

    /// The wait before another attempt, if there is to be one. An unknown outcome never gets one.
    fn pause_after(&self, number: u32, Failure { state, error, .. }: &Failure) -> Option<Duration> {
        let is_cut_off = |shard| {
            self.coordinator
                .shards
                .get(shard)
                .is_ok_and(|shard| shard.breaker.refusal().is_some() || shard.gate.is_drained())
        };
        let may_pass = matches!(error.code, Code::Conflict | Code::ShardUnavailable)
            && matches!(state, None | Some(State::RolledBack))
            && !error.shard.as_ref().is_some_and(is_cut_off);
        let pause = Duration::from_millis(self.options.backoff.after(number, rand::random()).unsigned_abs());
        let has_time = Instant::now() + pause < self.deadline && !self.coordinator.closing.is_cancelled();
        (may_pass && has_time && number < self.options.max_attempts).then_some(pause)
    }

    /// Answers, or gives the answer back with the wait before the next attempt.
    async fn attempt(&self, id: TransactionId, number: u32, mut answer: Answer) -> Option<(Answer, Duration)> {
        let Self { coordinator, deadline, .. } = *self;
        let entry = coordinator.in_flight.enter(id, self.opener.rank, Abort::default());
        METRICS.retries.inc_by((number > 1).into());
        let mut attempt = Attempt { branches: Branches::new(), is_first: self.idempotency.is_none() };
        let executing = Box::pin(self.execute(&entry.id, &mut attempt));
        let executed = tokio::select! {
            biased;
            () = answer.closed() => Err(client_left()),
            aborted = entry.abort.wait() => Err(aborted),
            executed = coordinator.until(deadline, self.options.timeout, executing) => executed,
        };
        let conclude = |mut outcome: Result<Reply, Failure>| {
            if let Some(pause) = outcome.as_ref().err().and_then(|failure| self.pause_after(number, failure)) {
                return Some((answer, pause));
            }
            match &mut outcome {
                Ok(Reply { attempts, .. }) | Err(Failure { attempts, .. }) => {
                    *attempts = (number > 1).then_some(number)
                }
            }
            drop(answer.send(outcome));
            None
        };
        let Attempt { branches, is_first } = attempt;
        let result = match executed {
            Ok(Executed::Now(succeeded)) => Ok(succeeded),
            Ok(Executed::Before(replay)) => {
                open::abandon(branches).await;
                return conclude(replay.map_err(Failure::from));
            }
            Err(error) if !is_first || (branches.is_empty() && error.code.class() == Class::Invalid) => {
                let error = entry.seal().err().unwrap_or(error);
                open::abandon(branches).await;
                return conclude(Err(error.into()));
            }
            Err(error) => Err(error),
        };
        let key = self.idempotency.as_ref().map(|idempotency| idempotency.key.clone());
        coordinator.end(Ending { entry, branches, released: Vec::new(), result, key, deadline }, conclude).await
    }

    async fn execute(&self, id: &TransactionId, Attempt { branches, is_first }: &mut Attempt) -> Result<Executed> {
        let key = self.idempotency.as_ref().map(|idempotency| &idempotency.key);
        if let Some(replay) = self.replay(None).await? {
            return Ok(replay);
        }
        let (plan, needed) = self.work.plan(self.coordinator, id).await?;
        failpoint::reach(Point::AfterPlanning).await;
        let taken_on = self.coordinator.open(self.opener, &needed, (id, key), branches).await?;
        // Even if the key was free: since the first look, clean-up may have moved it from its marker to the log.
        if let Some(replay) = self.replay(taken_on.as_deref()).await? {
            return Ok(replay);
        }
        *is_first = true;

        let results = self.work.run(self.coordinator, &plan, branches).await?;
        self.coordinator.check_isolation(self.opener, &needed, branches)?;
        let Some(Idempotency { key, fingerprint }) = &self.idempotency else {
            return Ok(Executed::Now(Succeeded { results, kept: None, changes: None }));
        };
        if results.get().len() > MAX_KEPT_REPLY_BYTES {
            let most = MAX_KEPT_REPLY_BYTES >> 20;
            return Err(Code::ResultTooLarge.error(format!("the results are kept for a resend with the idempotency key, so they may have {most} MiB; split the request")));
        }
        let shards = branches.keys().cloned().collect();
        let kept = KeptReply { id: id.clone(), fingerprint: fingerprint.clone(), shards, results: results.clone() };
        if let [only] = branches.values_mut().filter(|open| open.writes).collect::<Vec<_>>().as_mut_slice() {
            only.branch.keep_reply(key, &kept.to_bytes()).await?;
        }
        Ok(Executed::Now(Succeeded { results, kept: Some(kept), changes: None }))
    }

    /// `taken_on` is the shard whose marker holds the key.
    async fn replay(&self, taken_on: Option<&Shard>) -> Result<Option<Executed>> {
        let Some(Idempotency { key, fingerprint }) = &self.idempotency else { return Ok(None) };
        let marked = match taken_on {
            Some(shard) => shard.kept_reply(key).await?,
            None => None,
        };
        let kept = match marked {
            Some(bytes) => Some(KeptReply::from_bytes(&bytes)?),
            None => self.coordinator.log.reply(key).await?,
        };
        if kept.is_none() && taken_on.is_some() {
            return Err(Code::Conflict.error("the idempotency key has just expired"));
        }
        Ok(kept.map(|kept| Executed::Before(Reply::replay(kept, fingerprint))))
    }
}

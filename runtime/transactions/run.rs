//! A one-shot transaction, from its request until it is ready to commit or roll back, and its retries.

use super::commit::{Ending, Succeeded};
use super::execute::Step;
use super::in_flight::{Abort, Entry};
use super::lanes::{Admitted, Kind, MIN_TIME_TO_SHARE, Place, Ticket};
use super::open::{self, Branches, Needed, Opener};
use super::options::Options;
use super::request::{Failure, Reply};
use super::seat::Seat;
use super::{Admission, Coordinator};
use crate::error::{Class, Code, Error, Result};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::KeptReply;
use crate::protocol::State;
use crate::routing::TableLocks;
use crate::shards::{Budget, Marker, Outcome, Shard};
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
        table_locks: &mut TableLocks,
    ) -> impl Future<Output = Result<(Self::Plan, Needed)>> + Send;

    /// Its statements, if it is nothing more, and so may run in a convoy.
    fn steps(_: &Self::Plan) -> Option<&Arc<[Step]>> {
        None
    }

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
    coordinator: &'a Arc<Coordinator>,
    work: W,
    options: Options,
    idempotency: Option<Idempotency>,
    opener: Opener,
    deadline: Instant,
}

#[derive(Default)]
struct Attempt {
    place: Option<Place>,
    branches: Branches,
    table_locks: TableLocks,
    /// No earlier request with its key has committed. Until that is known, a failure is no rollback.
    is_first: bool,
}

enum Ready {
    ToCommit(Succeeded),
    /// It has ended in a convoy, or a request with the same idempotency key has committed.
    ToAnswer(Result<Reply, Failure>),
}

enum Executed {
    Alone(Ready),
    InConvoy(Succeeded, Seat),
}

pub(super) fn results_of(outcomes: &[Outcome]) -> Result<Box<RawValue>> {
    serde_json::value::to_raw_value(outcomes).map_err(|error| Code::Internal.error(error))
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
                lock = tokio::time::timeout_at(self.deadline, self.coordinator.log.lock(format!("key/{key}"))) => match lock {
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
        let mut entry = coordinator.in_flight.enter(id, self.opener.rank, Abort::default());
        METRICS.retries.inc_by((number > 1).into());
        let (executed, Attempt { place, branches, table_locks, is_first }) =
            self.reach_end(&mut entry, number, &mut answer).await;
        let conclude = |mut outcome: Result<Reply, Failure>| {
            drop(place);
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

        let result = match executed {
            Ok(Ready::ToCommit(succeeded)) => Ok(succeeded),
            Ok(Ready::ToAnswer(outcome)) => {
                open::abandon(branches).await;
                return conclude(outcome);
            }
            Err(error) if !is_first || (branches.is_empty() && error.code.class() == Class::Invalid) => {
                let error = entry.seal().err().unwrap_or(error);
                open::abandon(branches).await;
                return conclude(Err(error.into()));
            }
            Err(error) => Err(error),
        };
        let key = self.key().cloned();
        coordinator
            .end(Ending { entry, branches, released: Vec::new(), table_locks, result, key, deadline }, conclude)
            .await
    }

    /// Runs the statements, and again alone if they were in a convoy that did not commit.
    async fn reach_end(&self, entry: &mut Entry<'_>, number: u32, answer: &mut Answer) -> (Result<Ready>, Attempt) {
        let mut may_share = number == 1 && self.options.isolation.is_none() && self.options.group_commit_size > 1;
        loop {
            let mut attempt = Attempt { is_first: self.idempotency.is_none(), ..Attempt::default() };
            let executing = Box::pin(self.execute(&entry.id, &mut attempt, std::mem::take(&mut may_share)));
            let executed = tokio::select! {
                biased;
                () = answer.closed() => Err(client_left()),
                aborted = entry.abort.wait() => Err(aborted),
                executed = self.coordinator.until(self.deadline, self.options.timeout, executing) => executed,
            };
            let ready = match executed {
                Ok(Executed::InConvoy(succeeded, seat)) => {
                    match seat.commit_as(self.coordinator, entry, succeeded, self.key()).await {
                        Some(outcome) => Ok(Ready::ToAnswer(outcome)),
                        None => continue,
                    }
                }
                Ok(Executed::Alone(ready)) => Ok(ready),
                Err(error) => Err(error),
            };
            return (ready, attempt);
        }
    }

    fn key(&self) -> Option<&Digest> {
        self.idempotency.as_ref().map(|idempotency| &idempotency.key)
    }

    async fn execute(&self, id: &TransactionId, attempt: &mut Attempt, may_share: bool) -> Result<Executed> {
        self.outwait_doubt().await?;
        if let Some(replay) = self.replay(None).await? {
            return Ok(replay);
        }
        let (plan, needed) = self.work.plan(self.coordinator, id, &mut attempt.table_locks).await?;
        failpoint::reach(Point::AfterPlanning).await;
        let time_left = self.deadline - Instant::now();
        if let Some(steps) = W::steps(&plan).filter(|_| may_share && time_left >= MIN_TIME_TO_SHARE) {
            let marker = || Marker { id: id.clone(), key: self.key().cloned(), local: true };
            let ticket = Ticket {
                kind: Kind::OneShots,
                steps: steps.clone(),
                marker: (needed.0.len() == 1).then(marker),
                group_commit_size: self.options.group_commit_size,
                deadline: Some(self.deadline),
            };
            let patience = self.coordinator.convoy_patience().min(time_left / 2);
            match tokio::time::timeout(patience, self.coordinator.join_lane(ticket)).await {
                Ok(Admitted::Alone(place)) => attempt.place = place,
                Ok(Admitted::Shared(outcomes, seat)) => {
                    if let Some(replay) = self.replay(None).await? {
                        return Ok(replay);
                    }
                    if let Ok(succeeded) = self.succeeded(id, seat.shards.clone(), results_of(&outcomes)?) {
                        return Ok(Executed::InConvoy(succeeded, seat));
                    }
                }
                Err(_) => {}
            }
        }

        let (Attempt { place, branches, is_first, .. }, start) = (attempt, Instant::now());
        let taken_on = self.coordinator.open(self.opener, &needed, (id, self.key()), branches).await?;
        place.iter().for_each(|place| place.observe(start.elapsed()));
        // Even if the key was free: since the first look, clean-up may have moved it from its marker to the log.
        if let Some(replay) = self.replay(taken_on.as_deref()).await? {
            return Ok(replay);
        }
        *is_first = true;

        let results = self.work.run(self.coordinator, &plan, branches).await?;
        self.coordinator.check_isolation(self.opener, &needed, branches).await?;
        let succeeded = self.succeeded(id, branches.keys().cloned().collect(), results)?;
        if let Some((key, kept)) = self.key().zip(succeeded.kept.as_ref())
            && let [only] = branches.values_mut().filter(|open| open.writes).collect::<Vec<_>>().as_mut_slice()
        {
            let update = only.branch.shard.markers.store_reply(key, &kept.to_bytes());
            only.branch.run(&update, &Budget::for_own_use()).await?;
        }
        Ok(Executed::Alone(Ready::ToCommit(succeeded)))
    }

    fn succeeded(&self, id: &TransactionId, shards: Vec<ShardId>, results: Box<RawValue>) -> Result<Succeeded> {
        let Some(Idempotency { fingerprint, .. }) = &self.idempotency else {
            return Ok(Succeeded { results, kept: None, changes: None });
        };
        if results.get().len() > MAX_KEPT_REPLY_BYTES {
            let most = MAX_KEPT_REPLY_BYTES >> 20;
            return Err(Code::ResultTooLarge.error(format!("the results are kept for a resend with the idempotency key, so they may have {most} MiB; split the request")));
        }
        let kept = KeptReply { id: id.clone(), fingerprint: fingerprint.clone(), shards, results: results.clone() };
        Ok(Succeeded { results, kept: Some(kept), changes: None })
    }

    /// A commit in doubt has its key only in a marker. This request need not meet that: with other options, or other
    /// statements, it may commit in two phases or on another shard. The key's lock may also come from a node that has
    /// just departed. Catching up then closes the gates, so a resend waits until its shard's markers are in the log.
    async fn outwait_doubt(&self) -> Result<()> {
        let (Some(key), log) = (self.key(), &self.coordinator.log) else { return Ok(()) };
        let (Some(doubted), ()) = tokio::try_join!(log.doubted_on(key), self.coordinator.nodes.catch_up())? else {
            return Ok(());
        };
        let shard = self.coordinator.shards.get(&doubted)?;
        if shard.breaker.refusal().is_none() {
            shard.gate.sweep_anew().await;
        }
        let unsettled = Code::ShardUnavailable.error("an earlier request with this idempotency key is still in doubt");
        log.doubted_on(key).await?.map_or(Ok(()), |shard| Err(unsettled.on(&shard)))
    }

    /// `taken_on` is the shard whose marker holds the key.
    async fn replay(&self, taken_on: Option<&Shard>) -> Result<Option<Executed>> {
        let Some(Idempotency { key, fingerprint }) = &self.idempotency else { return Ok(None) };
        let marked = match taken_on {
            Some(shard) => shard.markers.kept_reply(key).await?,
            None => None,
        };
        let kept = match marked {
            Some(bytes) => Some(KeptReply::from_bytes(&bytes)?),
            None => self.coordinator.log.reply(key).await?,
        };
        if kept.is_none() && taken_on.is_some() {
            return Err(Code::Conflict.error("the idempotency key has just expired"));
        }
        Ok(kept.map(|kept| Executed::Alone(Ready::ToAnswer(Reply::replay(kept, fingerprint).map_err(Failure::from)))))
    }
}

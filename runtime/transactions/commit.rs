//! Carries out the effects of [`protocol::commit`](crate::protocol::commit).

use super::cuts::Pass;
use super::in_flight::Entry;
use super::moves::Moving;
use super::open::Branches;
use super::request::{Failure, Reply};
use super::{Coordinator, outcome};
use crate::error::{Code, Error, Result};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, ShardId};
use crate::log::{Batch, History, KeptReply, Moment, Phase, Wait};
use crate::protocol::barrier::Party;
use crate::protocol::commit::{Commit, Effect, Event};
use crate::protocol::{State, Vote};
use crate::routing::TableLocks;
use crate::shards::Branch;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde_json::value::RawValue;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;
use tokio::time::Instant;
use tracing::Instrument;

/// After this, a decided branch is left to recovery. A local commit gets at least as long.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

type Answer<'a> = Box<dyn FnOnce(Result<Reply, Failure>) + Send + 'a>;

pub struct Succeeded {
    pub results: Box<RawValue>,
    pub kept: Option<KeptReply>,
    /// To be logged with the decision.
    pub changes: Option<Batch>,
}

pub struct Ending<'a> {
    pub entry: Entry<'a>,
    pub branches: Branches,
    /// Shards that it read, and that have no branch any more.
    pub released: Vec<ShardId>,
    pub table_locks: TableLocks,
    pub result: Result<Succeeded>,
    pub key: Option<Digest>,
    pub deadline: Instant,
}

/// What a shard said.
enum Done {
    Released,
    CommittedLocally(Branch, Result<()>),
    Voted(Branch, Result<Vec<u8>>),
    Committed(Branch, Result<()>),
    RolledBack(ShardId, bool),
}

struct Driver<'a> {
    coordinator: &'a Coordinator,
    entry: Entry<'a>,
    machine: Commit,
    /// The branches that are not in a call.
    idle: BTreeMap<ShardId, Branch>,
    calls: FuturesUnordered<BoxFuture<'static, Done>>,
    redo: BTreeMap<ShardId, Vec<u8>>,
    result: Result<Succeeded>,
    key: Option<Digest>,
    deadline: Instant,
    answer: Option<Answer<'a>>,
    /// These two from before it shows on any shard until the reply.
    pass: Option<Pass<'a>>,
    moving: Option<Moving>,
    /// The caller can bear an outcome in doubt. One that logs more with the decision cannot.
    may_doubt: bool,
    /// Until the log has all that the outcome leaves to recovery.
    table_locks: Option<TableLocks>,
    decided: bool,
    timeline: Vec<Moment>,
    deferred: Vec<ShardId>,
    /// Shards with something left for recovery.
    unsettled: Vec<ShardId>,
}

/// Unwinding would hand the branches to recovery while a decision may still be on its way to the log.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}

impl Coordinator {
    /// Calls `then` as soon as the outcome is known, and tidies up afterwards. This must not be cancelled.
    pub(super) async fn end<T: Send>(
        &self,
        ending: Ending<'_>,
        then: impl FnOnce(Result<Reply, Failure>) -> T + Send,
    ) -> T {
        let Ending { entry, branches, released, table_locks, result, key, deadline } = ending;
        let (result, mut told) = (entry.seal().and(result), None);
        let timeline = vec![entry.moment(if result.is_ok() { Phase::Executed } else { Phase::Failed }, None)];
        let moving = result.is_ok().then(|| Moving::begin(&branches));
        let writes = branches.iter().map(|(shard, open)| (shard.clone(), open.writes));
        let writes = writes.chain(released.into_iter().map(|shard| (shard, false)));
        let (machine, effects) = match &result {
            Ok(Succeeded { changes: Some(_), .. }) => Commit::start_with_log(writes),
            _ => Commit::start(writes, result.is_ok()),
        };
        let mut driver = Driver {
            coordinator: self,
            entry,
            machine,
            idle: branches.into_iter().map(|(shard, open)| (shard, open.branch)).collect(),
            calls: FuturesUnordered::new(),
            redo: BTreeMap::new(),
            may_doubt: result.as_ref().is_ok_and(|succeeded| succeeded.changes.is_none()),
            moving,
            table_locks: Some(table_locks),
            result,
            key,
            deadline,
            answer: Some(Box::new(|outcome| told = Some(then(outcome)))),
            pass: None,
            decided: false,
            timeline,
            deferred: Vec::new(),
            unsettled: Vec::new(),
        };
        driver.drive(effects.into()).await;
        let unsettled = std::mem::take(&mut driver.unsettled);
        drop(driver);
        for shard in unsettled.iter().flat_map(|shard| self.shards.get(shard)) {
            shard.gate.request_sweep();
        }
        told.expect("the protocol always replies")
    }
}

impl Driver<'_> {
    async fn drive(&mut self, mut effects: VecDeque<Effect>) {
        let _abort = AbortOnPanic;
        if effects.iter().any(|effect| matches!(effect, Effect::Prepare(_))) {
            failpoint::reach(Point::BeforePrepare).await;
        }
        loop {
            let one_at_a_time = failpoint::armed() && !self.calls.is_empty();
            let event = match effects.pop_front_if(|_| !one_at_a_time) {
                Some(effect) => self.perform(effect).await,
                None => match self.calls.next().await {
                    Some(done) => self.receive(done).await,
                    None => return,
                },
            };
            if let Some(event) = event {
                effects.extend(self.machine.handle(event));
                // It waits for another shard, which may take long.
                if effects.is_empty() && !self.calls.is_empty() {
                    self.publish();
                }
            }
        }
    }

    fn call<F: Future<Output = Done> + Send + 'static>(&mut self, shard: &ShardId, call: impl FnOnce(Branch) -> F) {
        let branch = self.idle.remove(shard).expect("the protocol uses a branch for one thing at a time");
        if self.calls.is_empty() {
            self.publish();
        }
        self.calls.push(Box::pin(call(branch)));
    }

    /// Shows the protocol's state to those who ask for this transaction.
    fn publish(&self) {
        self.entry.update(|history| {
            history.state = self.machine.state();
            history.votes.clone_from(self.machine.votes());
            history.timeline.clone_from(&self.timeline);
        });
    }

    fn note(&mut self, phase: Phase, shard: &ShardId) {
        self.timeline.push(self.entry.moment(phase, Some(shard)));
    }

    async fn perform(&mut self, effect: Effect) -> Option<Event> {
        if matches!(effect, Effect::CommitLocally(_) | Effect::Commit(_)) && self.pass.is_none() {
            let writers = self.machine.votes().iter().filter(|(_, vote)| **vote != Vote::ReadOnly);
            let writers = writers.map(|(shard, _)| shard.clone()).collect();
            self.pass = Some(self.coordinator.cuts.pass(Party::Commit, writers).await);
        }
        let (deadline, soon) = (self.deadline, Instant::now() + COMMIT_TIMEOUT);
        match effect {
            Effect::Release(shard) if !self.idle.contains_key(&shard) => {}
            Effect::Release(shard) => self.call(&shard, async |branch| {
                branch.rollback().await;
                Done::Released
            }),
            Effect::CommitLocally(shard) => {
                failpoint::reach(Point::BeforeLocalCommit).await;
                self.call(&shard, async move |mut branch| {
                    let result = branch.submit_commit(deadline.max(soon)).await;
                    Done::CommittedLocally(branch, result)
                });
            }
            Effect::Prepare(shard) => self.call(&shard, async move |mut branch| {
                let vote = branch.submit_vote(deadline).await;
                Done::Voted(branch, vote)
            }),
            Effect::SyncDecision => {
                self.publish();
                failpoint::reach(Point::BeforeDecision).await;
                self.sync_decision().await;
                failpoint::reach(Point::AfterDecision).await;
                return Some(Event::DecisionSynced);
            }
            Effect::Commit(shard) => self.call(&shard, async move |mut branch| {
                let result = branch.submit_commit(soon).await;
                Done::Committed(branch, result)
            }),
            Effect::Rollback(shard) => {
                self.call(&shard.clone(), async move |branch| Done::RolledBack(shard, branch.rollback().await))
            }
            Effect::Defer(shard) => {
                let branch = self.idle.remove(&shard).expect("a branch that fails to commit is held");
                branch.shard.gate.defer(self.entry.serial.clone());
                if !self.coordinator.nodes.is_lone() {
                    let mut deferral = Batch::default();
                    deferral.defer(&shard, &self.entry.serial);
                    self.log_or_doubt(deferral).await;
                }
                self.deferred.push(shard.clone());
                self.unsettled.push(shard);
            }
            Effect::Reply(outcome) => self.reply(outcome).await,
            Effect::Forget(shards) => {
                failpoint::reach(Point::BeforeForget).await;
                let (history, serial) = (self.history(State::Committed), &self.entry.serial);
                let forget = |batch: &mut Batch| {
                    shards.iter().for_each(|shard| batch.forget(shard, serial));
                    batch.record(&history);
                };
                self.coordinator.log.write(Wait::Visible, forget).await;
            }
        }
        None
    }

    fn fail(&mut self, error: Error) {
        if self.result.is_ok() {
            self.result = Err(error);
        }
    }

    async fn receive(&mut self, done: Done) -> Option<Event> {
        Some(match done {
            Done::Released => return None,
            Done::CommittedLocally(branch, Ok(())) => {
                failpoint::reach(Point::AfterLocalCommit).await;
                self.note(Phase::Committed, &branch.shard.id);
                branch.release();
                Event::CommittedLocally(Some(true))
            }
            Done::CommittedLocally(branch, Err(error)) => {
                let known = error.code != Code::InDoubt;
                self.note(if known { Phase::RolledBack } else { Phase::InDoubt }, &branch.shard.id);
                if known {
                    branch.rollback().await;
                }
                self.fail(error);
                Event::CommittedLocally(known.then_some(false))
            }
            Done::Voted(branch, vote) => {
                failpoint::reach(Point::AfterFirstPrepare).await;
                let (shard, yes) = (branch.shard.id.clone(), vote.is_ok());
                self.idle.insert(shard.clone(), branch);
                self.note(if yes { Phase::Prepared } else { Phase::Refused }, &shard);
                match vote {
                    Ok(redo) => drop(self.redo.insert(shard.clone(), redo)),
                    Err(error) => self.fail(error),
                }
                Event::Voted(shard, yes)
            }
            Done::Committed(branch, result) => {
                failpoint::reach(Point::AfterFirstCommit).await;
                let shard = branch.shard.id.clone();
                self.note(if result.is_ok() { Phase::Committed } else { Phase::Deferred }, &shard);
                match &result {
                    Ok(()) => branch.release(),
                    Err(error) => {
                        tracing::warn!(%shard, cause = ?error.message, "leaving a committed branch to recovery");
                        self.idle.insert(shard.clone(), branch);
                    }
                }
                Event::Committed(shard, result.is_ok())
            }
            Done::RolledBack(shard, confirmed) => {
                // Any other branch ends with its connection.
                let is_left = !confirmed && self.machine.votes().get(&shard) == Some(&Vote::Prepared);
                self.note(if is_left { Phase::Deferred } else { Phase::RolledBack }, &shard);
                self.unsettled.extend((!confirmed).then(|| shard.clone()));
                Event::RolledBack(shard)
            }
        })
    }

    fn history(&self, state: State) -> History {
        let (id, votes) = (self.entry.id.clone(), self.machine.votes().clone());
        let (error, timeline) = (self.result.as_ref().err().cloned(), self.timeline.clone());
        History { id, state, votes, finished_at: Some(chrono::Utc::now()), error, timeline, convoy: None }
    }

    /// Waits for a durable write however long it takes, but tells a client that its outcome is in doubt once a shared
    /// log has long been out of reach.
    async fn log_or_doubt(&mut self, changes: Batch) {
        let log = &self.coordinator.log;
        let mut written = std::pin::pin!(log.write(Wait::Durable, |batch| batch.append(changes)));
        let lost = tokio::select! {
            biased;
            () = &mut written => return,
            lost = log.given_up(), if self.may_doubt => lost,
        };
        let error = Code::InDoubt.error(format!("the log will tell the outcome once it is back: {lost}"));
        let error = Error { retryable: self.key.is_some(), ..error };
        if let Some(answer) = self.answer.take() {
            answer(Err(Failure::of(self.entry.id.clone(), State::InDoubt, error)));
        }
        written.await
    }

    async fn sync_decision(&mut self) {
        let changes = self.result.as_mut().ok().and_then(|succeeded| succeeded.changes.take());
        let (mut history, serial, redo) =
            (self.history(State::Committed), &self.entry.serial, std::mem::take(&mut self.redo));
        // It stays if a crash comes before the whole timeline is logged.
        history.timeline.push(self.entry.moment(Phase::Decided, None));
        let kept = self.result.as_ref().ok().and_then(|succeeded| succeeded.kept.as_ref());
        let mut decision = outcome::records(&history, self.key.as_ref(), kept);
        redo.iter().for_each(|(shard, redo)| decision.decide(shard, serial, redo));
        decision.append(changes.unwrap_or_default());
        self.log_or_doubt(decision).instrument(tracing::trace_span!("log.decide")).await;
        self.timeline.push(self.entry.moment(Phase::Decided, None));
        self.decided = true;
    }

    async fn reply(&mut self, state: State) {
        (self.pass, self.moving) = (None, None);
        if let (State::InDoubt, Err(error)) = (state, &mut self.result) {
            error.retryable = self.key.is_some();
        }
        let history = self.history(state);
        let succeeded = self.result.as_mut().map(|done| (std::mem::take(&mut done.results), done.kept.take()));
        let (results, kept) = succeeded.unwrap_or_default();
        let reply = outcome::announce(&mut self.entry, &history, results, self.deferred.clone());
        let records = |batch: &mut Batch| *batch = outcome::records(&history, self.key.as_ref(), kept.as_ref());

        // A local commit's marker is its durable record, and a read without a key needs none.
        let writer = outcome::first_writer(&history);
        let can_wait = state == State::Committed && (writer.is_some() || self.key.is_none());
        let log = &self.coordinator.log;
        if !can_wait {
            log.write(Wait::Durable, records).await;
        }
        // Until the log has its key, its rows must stay with the marker that a resend would meet.
        let _table_locks = self.table_locks.take().filter(|_| self.key.is_some());
        self.entry.update(|shown| shown.clone_from(&history));
        if let Some(answer) = self.answer.take() {
            answer(reply);
        }
        if can_wait && !(self.decided && self.deferred.is_empty()) {
            failpoint::reach(Point::AfterReply).await;
            log.write(Wait::Visible, records).await;
        }
        self.unsettled.extend(writer.filter(|_| state == State::InDoubt).cloned());
    }
}

//! Carries out the effects of [`protocol::commit`](crate::protocol::commit).

use super::outcome::{add_receipts, announce, first_writer, outcome_records};
use crate::error::{Code, Error, Result};
use crate::executor::{Branches, Moving};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::{Batch, History, KeptReply, Moment, Phase, Wait};
use crate::protocol::barrier::Party;
use crate::protocol::commit::{Commit, Effect, Event, Terms, Write};
use crate::protocol::{State, Vote};
use crate::routing::TableLocks;
use crate::shards::Branch;
use crate::transactions::context::Context;
use crate::transactions::in_flight::Entry;
use crate::transactions::reply::{Committed, Failure};
use crate::transactions::snapshots::Pass;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;
use tokio::time::Instant;
use tracing::Instrument;

/// After this, a decided branch is left to recovery. A local commit gets at least as long.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub type Answer<'a> = Box<dyn FnOnce(Result<Committed, Failure>) + Send + 'a>;

/// A sealed transaction, with all that commits together with its rows.
pub struct Ending<'a> {
    pub entry: &'a mut Entry,
    pub work: Ran,
    pub table_locks: TableLocks,
    pub key: Option<&'a Digest>,
    pub kept: Option<&'a KeptReply>,
    /// These records go to the log in one write with the decision.
    pub records: Option<Batch>,
    /// The branches must have voted by this time.
    pub deadline: Instant,
}

/// Where a transaction's statements have run.
pub enum Ran {
    Own {
        branches: Branches,
        /// The shards that it has read, and on which it has no branch any more.
        released: Vec<ShardId>,
        /// If there is an error, the transaction rolls back.
        error: Option<Error>,
    },
    /// The group has committed and left these shards to recovery, or else it is in doubt.
    InGroup { group: TransactionId, votes: BTreeMap<ShardId, Vote>, outcome: Result<Vec<ShardId>> },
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
    context: &'a Context,
    entry: &'a mut Entry,
    machine: Commit,
    /// The branches that are not in a call.
    idle: BTreeMap<ShardId, Branch>,
    calls: FuturesUnordered<BoxFuture<'static, Done>>,
    redo: BTreeMap<ShardId, Vec<u8>>,
    error: Option<Error>,
    key: Option<&'a Digest>,
    kept: Option<&'a KeptReply>,
    records: Option<Batch>,
    group: Option<TransactionId>,
    deadline: Instant,
    answer: Option<Answer<'a>>,
    /// This field and the next are held from before the commit shows on any shard until it shows on all.
    pass: Option<Pass<'a>>,
    moving: Option<Moving>,
    table_locks: Option<TableLocks>,
    timeline: Vec<Moment>,
    /// The final record and the reply, once the outcome is known.
    concluded: Option<(History, Option<Result<Committed, Failure>>)>,
    deferred: Vec<ShardId>,
    /// The shards on which something is left for recovery.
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

/// Calls `answer` as soon as the outcome is known, and tidies up afterwards. This must not be cancelled.
///
/// It gives the shards on which something is left for recovery. Ask for their sweeps once the entry is dropped, since
/// recovery leaves a transaction in flight alone.
pub async fn drive<'a>(context: &'a Context, ending: Ending<'a>, answer: Answer<'a>) -> Vec<ShardId> {
    let Ending { entry, work, table_locks, key, kept, records, deadline } = ending;
    let terms = Terms { has_key: key.is_some(), has_records: records.is_some() };
    let has_failed = matches!(work, Ran::Own { error: Some(_), .. });
    let timeline = vec![entry.moment(if has_failed { Phase::Failed } else { Phase::Executed }, None)];
    let (mut idle, mut moving, mut group, mut deferred) = Default::default();
    let ((machine, effects), error) = match work {
        Ran::Own { branches, released, error } => {
            let writes = branches.iter().map(|(shard, open)| (shard.clone(), open.writes));
            let started =
                Commit::start(writes.chain(released.into_iter().map(|shard| (shard, false))), !has_failed, terms);
            moving = (!has_failed).then(|| Moving::begin(&branches));
            idle = branches.into_iter().map(|(shard, open)| (shard, open.branch)).collect();
            (started, error)
        }
        Ran::InGroup { group: id, votes, outcome } => {
            let state = if outcome.is_ok() { State::Committed } else { State::InDoubt };
            group = Some(id);
            (Commit::start_as_member(votes, state, terms), outcome.map(|pending| deferred = pending).err())
        }
    };
    let mut driver = Driver {
        context,
        entry,
        machine,
        idle,
        calls: FuturesUnordered::new(),
        redo: BTreeMap::new(),
        error,
        key,
        kept,
        records,
        group,
        deadline,
        answer: Some(answer),
        pass: None,
        moving,
        table_locks: Some(table_locks),
        timeline,
        concluded: None,
        deferred,
        unsettled: Vec::new(),
    };
    driver.drive(effects.into()).await;
    std::mem::take(&mut driver.unsettled)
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
                // The driver is about to wait for another shard, which may take long.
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
            self.pass = Some(self.context.snapshots.pass(Party::Commit, writers).await);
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
                if !self.context.nodes.is_lone() {
                    let mut deferral = Batch::default();
                    deferral.defer(&shard, &self.entry.serial);
                    self.log_or_doubt(deferral).await;
                }
                self.deferred.push(shard.clone());
                self.unsettled.push(shard);
            }
            Effect::Record(state, write) => self.record(state, write).await,
            Effect::Reply(state) => self.reply(state),
            Effect::ReplyInDoubt => unreachable!("only a write that waits for the log leads to this"),
            Effect::Forget(shards) => {
                failpoint::reach(Point::BeforeForget).await;
                let (history, serial) = (self.history(State::Committed), &self.entry.serial);
                let context = self.context;
                let forget = |batch: &mut Batch| {
                    shards.iter().for_each(|shard| batch.forget(shard, serial));
                    add_receipts(context, batch, serial, &shards);
                    batch.record(&history);
                };
                context.log.write(Wait::Visible, forget).await;
            }
        }
        None
    }

    fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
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
                // A branch that is not prepared ends with its connection, so only a prepared one is left to recovery.
                let is_left = !confirmed && self.machine.votes().get(&shard) == Some(&Vote::Prepared);
                self.note(if is_left { Phase::Deferred } else { Phase::RolledBack }, &shard);
                self.unsettled.extend((!confirmed).then(|| shard.clone()));
                Event::RolledBack(shard)
            }
        })
    }

    fn history(&self, state: State) -> History {
        History {
            finished_at: Some(chrono::Utc::now()),
            error: self.error.clone(),
            timeline: self.timeline.clone(),
            commit_group: self.group.clone(),
            ..History::new(self.entry.id.clone(), state, self.machine.votes().clone())
        }
    }

    /// Waits for a durable write however long it takes. The protocol says what the caller hears meanwhile.
    async fn log_or_doubt(&mut self, changes: Batch) {
        let log = &self.context.log;
        let mut written = std::pin::pin!(log.write(Wait::Durable, |batch| batch.append(changes)));
        let lost = tokio::select! {
            biased;
            () = &mut written => return,
            lost = log.given_up() => lost,
        };
        if self.machine.handle(Event::LogGivenUp).contains(&Effect::ReplyInDoubt)
            && let Some(answer) = self.answer.take()
        {
            let error = Code::InDoubt.error(format!("the log will tell the outcome once it is back: {lost}"));
            let error = Error { retryable: self.key.is_some(), ..error };
            answer(Err(Failure::of(self.entry.id.clone(), State::InDoubt, error)));
        }
        written.await
    }

    async fn sync_decision(&mut self) {
        let mut history = self.history(State::Committed);
        // This record stays if a crash comes before the whole timeline is logged.
        history.timeline.push(self.entry.moment(Phase::Decided, None));
        let mut decision = outcome_records(&history, self.key, self.kept);
        std::mem::take(&mut self.redo)
            .iter()
            .for_each(|(shard, redo)| decision.decide(shard, &self.entry.serial, redo));
        decision.append(self.records.take().unwrap_or_default());
        self.log_or_doubt(decision).instrument(tracing::trace_span!("log.decide")).await;
        self.timeline.push(self.entry.moment(Phase::Decided, None));
    }

    /// Concludes the transaction. The first call lets readers pass the barrier, counts the outcome and makes the reply.
    fn conclude(&mut self, state: State) -> &mut (History, Option<Result<Committed, Failure>>) {
        let concluded = self.concluded.take().unwrap_or_else(|| {
            (self.pass, self.moving) = (None, None);
            if let (State::InDoubt, Some(error)) = (state, &mut self.error) {
                error.retryable = self.key.is_some();
            }
            let history = self.history(state);
            self.unsettled.extend(first_writer(&history).filter(|_| state == State::InDoubt).cloned());
            let reply = announce(self.entry, &history, self.deferred.clone());
            (history, Some(reply))
        });
        self.concluded.insert(concluded)
    }

    async fn record(&mut self, state: State, write: Write) {
        if write == Write::Unsynced {
            failpoint::reach(Point::AfterReply).await;
        }
        let (context, key, kept) = (self.context, self.key, self.kept);
        let mut records = outcome_records(&self.conclude(state).0, key, kept);
        // Only the branch of a local commit ends without a vote.
        let local =
            self.machine.votes().iter().filter(|(_, vote)| state == State::Committed && **vote == Vote::Pending);
        add_receipts(context, &mut records, &self.entry.serial, local.map(|(shard, _)| shard));
        let wait = if write == Write::Synced { Wait::Durable } else { Wait::Visible };
        context.log.write(wait, |batch| *batch = records).await;
    }

    fn reply(&mut self, state: State) {
        let (history, reply) = self.conclude(state);
        let (history, reply) = (history.clone(), reply.take());
        // With an idempotency key, the table locks are held until the log has the key. Otherwise a rebalancing could
        // move the rows away from the marker that a resend must find.
        self.table_locks.take_if(|_| self.key.is_none());
        self.entry.update(|shown| *shown = history);
        if let Some((answer, reply)) = self.answer.take().zip(reply) {
            answer(reply);
        }
    }
}

//! The task that owns one interactive transaction, and takes its calls one at a time.

use crate::error::{Code, Error, Result};
use crate::executor::{Needed, Operation};
use crate::ids::{ShardId, TransactionId};
use crate::log::Batch;
use crate::protocol::{State, Vote};
use crate::shards::{Budget, Outcome};
use crate::transactions::reply::{Committed, Failure};
use crate::transactions::tasks::{client_left, shutting_down, timed_out};
use crate::transactions::transaction::Transaction;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::Instant;

pub enum Command {
    Begin(Vec<String>),
    Execute(Vec<Operation>),
    Enlist(Vec<String>),
    Savepoint(String),
    RollBackTo(String),
    Release(String),
    Commit,
    Rollback,
}

/// A transaction after a call that succeeded.
pub struct Standing {
    pub id: TransactionId,
    pub state: State,
    pub pending_shards: Vec<ShardId>,
    pub votes: BTreeMap<ShardId, Vote>,
    pub savepoints: Vec<String>,
    pub results: Option<Vec<Outcome>>,
}

impl Standing {
    pub(super) fn new(id: TransactionId, state: State, votes: BTreeMap<ShardId, Vote>) -> Self {
        Self { id, state, pending_shards: Vec::new(), votes, savepoints: Vec::new(), results: None }
    }
}

pub(super) struct Call {
    pub command: Command,
    pub answer: oneshot::Sender<Result<Standing, Failure>>,
    /// Keeps other calls on the transaction out.
    pub turn: OwnedSemaphorePermit,
}

impl Call {
    /// Sends the reply, and says whether the client was still there.
    fn answer(self, outcome: Result<Standing, Failure>) -> bool {
        // The permit is released first, so that a client's next call never finds its last one still running.
        drop(self.turn);
        self.answer.send(outcome).is_ok()
    }
}

pub(super) struct InteractiveSession {
    transaction: Transaction,
    timeout: Duration,
    deadline: Instant,
}

impl InteractiveSession {
    pub fn new(transaction: Transaction, timeout: Duration) -> Self {
        Self { transaction, timeout, deadline: Instant::now() + timeout }
    }

    pub async fn run(mut self, calls: &mut mpsc::Receiver<Call>) {
        let (abort, tasks) = (self.transaction.abort_signal(), self.transaction.context().tasks.clone());
        let (result, last) = loop {
            let mut call = tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.deadline) => break (Err(timed_out(self.timeout)), None),
                aborted = abort.wait() => break (Err(aborted), None),
                Some(call) = calls.recv() => call,
                // No further call can arrive.
                () = tasks.closing.cancelled() => break (Err(shutting_down()), None),
            };
            if let Err(refusal) = self.check(&call.command) {
                self.answer(call, Err(refusal));
                continue;
            }
            let obeyed = tokio::select! {
                biased;
                () = call.answer.closed() => Err(client_left()),
                aborted = abort.wait() => break (Err(aborted), Some(call)),
                obeyed = tasks.until(self.deadline, self.timeout, self.obey(&call.command)) => obeyed,
            };
            match (obeyed, &call.command) {
                (Ok(_), Command::Commit) => break (Ok(()), Some(call)),
                (Ok(results), _) => {
                    // A client that has gone cannot know what was done, or even the id.
                    if !self.answer(call, Ok(results)) {
                        break (Err(client_left()), None);
                    }
                }
                // A retryable error calls for a new transaction, and others may be waiting for this one's locks.
                (Err(error), Command::Execute(_)) if !error.retryable && self.transaction.can_be_saved() => {
                    self.answer(call, Err(error));
                }
                (Err(error), _) => break (Err(error), Some(call)),
            }
        };
        self.end(result, last).await;
    }

    fn named(&self, names: &[String]) -> Result<Needed> {
        let shards = names.iter().map(|name| self.transaction.context().shards.get(name));
        Ok(Needed::of(shards.collect::<Result<Vec<_>>>()?, false))
    }

    /// A call that is refused here leaves the transaction as it is.
    fn check(&self, command: &Command) -> Result<()> {
        let savepoints = self.transaction.savepoints();
        match (command, self.transaction.failure()) {
            (Command::Rollback, _) => Ok(()),
            (Command::RollBackTo(name), _) | (Command::Release(name), None) => savepoints.find(name).map(drop),
            (_, Some(failure)) => Err(Code::TransactionFailed
                .error(format!("roll back, wholly or to a savepoint, since a statement has failed: {failure}"))),
            (Command::Savepoint(name), None) => savepoints.check_new(name),
            (Command::Enlist(names), None) => self.named(names).map(drop),
            (Command::Execute(operations), None) => self.transaction.context().executor.check_count(operations),
            (Command::Begin(_) | Command::Commit, None) => Ok(()),
        }
    }

    async fn obey(&mut self, command: &Command) -> Result<Option<Vec<Outcome>>> {
        match command {
            Command::Begin(names) => self.transaction.start_on(&self.named(names)?).await?,
            Command::Enlist(names) => self.transaction.enlist(&self.named(names)?).await?,
            Command::Execute(operations) => {
                let budget = Budget::new(self.transaction.context().limits.result_bytes);
                return self.transaction.execute(operations, &budget).await.map(Some);
            }
            Command::Savepoint(name) => self.transaction.savepoint(name),
            Command::Release(name) => self.transaction.release_savepoint(name).await?,
            Command::RollBackTo(name) => self.transaction.roll_back_to(name).await?,
            Command::Commit => self.transaction.finish().await?,
            Command::Rollback => {
                let asked = Error { retryable: false, ..Code::Cancelled.error("its client asked for that") };
                return Err(self.transaction.failure().cloned().unwrap_or(asked));
            }
        }
        Ok(None)
    }

    /// Answers a call, and says whether the client was still there.
    fn answer(&mut self, call: Call, outcome: Result<Option<Vec<Outcome>>>) -> bool {
        let (id, votes) = (self.transaction.id().clone(), self.transaction.show_progress());
        let state = if self.transaction.failure().is_some() { State::Failed } else { State::Active };
        call.answer(match outcome {
            Ok(results) => Ok(Standing {
                savepoints: self.transaction.savepoints().names(),
                results,
                ..Standing::new(id, state, votes)
            }),
            Err(error) => Err(Failure::of(id, state, error)),
        })
    }

    async fn end(mut self, result: Result<()>, call: Option<Call>) {
        let (id, votes) = (self.transaction.id().clone(), self.transaction.votes());
        let tell = |outcome: Result<Committed, Failure>| {
            let call = call?;
            let outcome = match outcome {
                Ok(Committed { votes, pending_shards, .. }) => {
                    Ok(Standing { pending_shards, ..Standing::new(id, State::Committed, votes) })
                }
                Err(_) if matches!(call.command, Command::Rollback) => Ok(Standing::new(id, State::RolledBack, votes)),
                Err(failure) => Err(failure),
            };
            Some(call.answer(outcome))
        };
        self.transaction.end_then(result.map(|()| Batch::default()), self.deadline, tell).await;
    }
}

//! The task that owns one interactive transaction, and takes its calls one at a time.

use super::participants::Participants;
use super::{Call, Command, Standing};
use crate::error::{Code, Error, Result};
use crate::ids::TransactionId;
use crate::protocol::State;
use crate::shards::{Outcome, Shard};
use crate::transactions::commit::{Ending, Succeeded};
use crate::transactions::in_flight::{Abort, Entry};
use crate::transactions::options::Options;
use crate::transactions::request::{Failure, Reply};
use crate::transactions::run::{client_left, timed_out};
use crate::transactions::{Coordinator, open, shutting_down};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::Instant;

pub struct Conversation<'a> {
    coordinator: &'a Coordinator,
    entry: Entry<'a>,
    participants: Participants<'a>,
    timeout: Duration,
    deadline: Instant,
    /// Until it rolls back to a savepoint.
    failure: Option<Error>,
}

impl<'a> Conversation<'a> {
    pub fn new(coordinator: &'a Coordinator, id: TransactionId, options: &Options) -> Self {
        let participants = Participants::new(coordinator, id.clone(), options);
        let (entry, timeout) =
            (coordinator.in_flight.enter(id, participants.opener.rank, Abort::default()), options.timeout);
        Self { coordinator, entry, participants, timeout, deadline: Instant::now() + timeout, failure: None }
    }

    pub async fn run(mut self, calls: &mut mpsc::Receiver<Call>) {
        let abort = self.entry.abort.clone();
        let (result, last) = loop {
            let mut call = tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.deadline) => break (Err(timed_out(self.timeout)), None),
                aborted = abort.wait() => break (Err(aborted), None),
                Some(call) = calls.recv() => call,
                // No further call can arrive.
                () = self.coordinator.closing.cancelled() => break (Err(shutting_down()), None),
            };
            if let Err(refusal) = self.check(&call.command) {
                self.answer(call, Err(refusal));
                continue;
            }
            let obeyed = tokio::select! {
                biased;
                () = call.answer.closed() => Err(client_left()),
                aborted = abort.wait() => break (Err(aborted), Some(call)),
                obeyed = self.coordinator.until(self.deadline, self.timeout, self.obey(&call.command)) => obeyed,
            };
            match (obeyed, &call.command) {
                (Ok(_), Command::Commit) => break (Ok(()), Some(call)),
                (Ok(results), _) => {
                    // Its client cannot know what was done, or even the id.
                    if !self.answer(call, Ok(results)) {
                        break (Err(client_left()), None);
                    }
                }
                (Err(error), Command::Execute(_)) if self.can_survive(&error) => {
                    self.failure = Some(error.clone());
                    self.answer(call, Err(error));
                }
                (Err(error), _) => break (Err(error), Some(call)),
            }
        };
        self.end(result, last).await;
    }

    fn shards(&self, names: &[String]) -> Result<Vec<Arc<Shard>>> {
        names.iter().map(|name| self.coordinator.shards.get(name).cloned()).collect()
    }

    /// A call that is refused here leaves the transaction as it is.
    fn check(&self, command: &Command) -> Result<()> {
        let savepoints = &self.participants.savepoints;
        match (command, &self.failure) {
            (Command::Rollback, _) => Ok(()),
            (Command::RollBackTo(name), _) | (Command::Release(name), None) => savepoints.find(name).map(drop),
            (_, Some(failure)) => Err(Code::TransactionFailed
                .error(format!("roll back, wholly or to a savepoint, since a statement has failed: {failure}"))),
            (Command::Savepoint(name), None) => savepoints.check_new(name),
            (Command::Enlist(names), None) => self.shards(names).map(drop),
            (Command::Execute(operations), None) => self.coordinator.check_count(operations),
            (Command::Begin(_) | Command::Commit, None) => Ok(()),
        }
    }

    async fn obey(&mut self, command: &Command) -> Result<Option<Vec<Outcome>>> {
        let named =
            if let Command::Begin(names) | Command::Enlist(names) = command { self.shards(names)? } else { Vec::new() };
        let participants = &mut self.participants;
        match command {
            Command::Begin(_) => participants.begin(&named).await?,
            Command::Enlist(_) => participants.enlist(&named).await?,
            Command::Execute(operations) => return participants.execute(operations).await.map(Some),
            Command::Savepoint(name) => participants.savepoints.create(name, participants.outbox.mark()),
            Command::Release(name) => participants.savepoints.release(name, &mut participants.branches).await?,
            Command::RollBackTo(name) => {
                let undone = participants.savepoints.roll_back_to(name, &mut participants.branches).await;
                let mark = undone.map_err(|error| error.context("the shard has ended its whole branch"))?;
                participants.outbox.roll_back_to(mark);
                self.failure = None;
            }
            Command::Commit => participants.finish().await?,
            Command::Rollback => {
                let asked = Error { retryable: false, ..Code::Cancelled.error("its client asked for that") };
                return Err(self.failure.take().unwrap_or(asked));
            }
        }
        Ok(None)
    }

    /// A retryable error calls for a new transaction, and others may be waiting for this one's locks.
    fn can_survive(&self, error: &Error) -> bool {
        !self.participants.savepoints.is_empty() && !error.retryable && self.participants.is_intact()
    }

    /// Says whether the client was still there.
    fn answer(&self, call: Call, outcome: Result<Option<Vec<Outcome>>>) -> bool {
        let (id, votes) = (self.entry.id.clone(), self.participants.votes());
        let state = if self.failure.is_some() { State::Failed } else { State::Active };
        self.entry
            .update(|shown| (shown.state, shown.votes, shown.error) = (state, votes.clone(), self.failure.clone()));
        call.answer(match outcome {
            Ok(results) => Ok(Standing {
                savepoints: self.participants.savepoints.names(),
                results,
                ..Standing::new(id, state, votes)
            }),
            Err(error) => Err(Failure::of(id, state, error)),
        })
    }

    async fn end(self, result: Result<()>, call: Option<Call>) {
        let Self { coordinator, entry, participants, deadline, .. } = self;
        let votes = participants.votes();
        let Participants { mut enlisted, branches, spare, table_locks, .. } = participants;
        enlisted.retain(|shard| !branches.contains_key(shard));
        let result = result.map(|()| Succeeded { results: Box::default(), kept: None, changes: None });
        let id = entry.id.clone();
        let tell = |outcome: Result<Reply, Failure>| {
            let call = call?;
            let outcome = match outcome {
                Ok(Reply { state, votes, pending_shards, .. }) => {
                    Ok(Standing { pending_shards, ..Standing::new(id, state, votes) })
                }
                Err(_) if matches!(call.command, Command::Rollback) => Ok(Standing::new(id, State::RolledBack, votes)),
                Err(failure) => Err(failure),
            };
            Some(call.answer(outcome))
        };
        let ending = Ending {
            entry,
            branches,
            released: enlisted.into_iter().collect(),
            table_locks,
            result,
            key: None,
            deadline,
        };
        tokio::join!(open::abandon(spare), coordinator.end(ending, tell));
    }
}

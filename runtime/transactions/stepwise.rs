//! A transaction whose statements come a few at a time, and which commits together with a write to the log.
//!
//! It cannot know its shards in advance, so every branch opens as one of several writers, and it may
//! take shards out of order. Its caller must bound its time.

use super::commit::{Ending, Succeeded};
use super::execute::{self, Branches};
use super::in_flight::Entry;
use super::{Coordinator, Operation};
use crate::error::{Code, Error, Result};
use crate::ids::TransactionId;
use crate::log::{Batch, Wait};
use crate::shards::{Budget, Outcome};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

pub struct Stepwise<'a> {
    coordinator: &'a Coordinator,
    entry: Entry<'a>,
    branches: Branches,
    budget: Budget,
    operations: usize,
    /// Once there is one, it can only roll back.
    failure: Option<Error>,
}

impl Coordinator {
    pub fn stepwise(&self, name: &str) -> Stepwise<'_> {
        let entry = self.in_flight.enter(TransactionId::new(Some(name), chrono::Utc::now()));
        let budget = Budget::new(self.limits.result_bytes);
        Stepwise { coordinator: self, entry, branches: Branches::new(), budget, operations: 0, failure: None }
    }
}

impl Stepwise<'_> {
    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// Dooms it for a reason of the caller's.
    pub fn fail(&mut self, error: Error) -> Error {
        self.failure.get_or_insert(error).clone()
    }

    pub async fn execute(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        // This stays if the call is cancelled.
        self.failure = Some(Code::Cancelled.error("a statement was cut short"));
        let outcomes = self.run(operations).await;
        self.failure = outcomes.as_ref().err().cloned();
        outcomes
    }

    async fn run(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        let most = self.coordinator.limits.operations;
        self.operations += operations.len();
        if self.operations > most {
            return Err(Code::LimitExceeded.error(format!("there are more operations than limits.operations ({most})")));
        }
        let steps = self.coordinator.plan(operations, self.branches.keys().cloned().collect()).await?;
        execute::open_more(&steps, &self.entry.id, &mut self.branches).await?;
        execute::run(&steps, &mut self.branches, &self.budget).await
    }

    /// Commits, with `changes` in the log if and only if it does. An error in their place rolls it back.
    /// The outcome is never in doubt. This must not be cancelled.
    pub async fn end(self, changes: Result<Batch>, deadline: Instant) -> Result<()> {
        let Self { coordinator, entry, branches, failure, .. } = self;
        let changes = changes.and_then(|changes| failure.map_or(Ok(changes), Err));
        if branches.values().all(|open| !open.writes) {
            execute::abandon(branches).await;
            let changes = changes?;
            coordinator.log.write(Wait::Durable, |batch| batch.append(changes)).await;
            return Ok(());
        }
        let (answer, answered) = oneshot::channel();
        let span = tracing::info_span!("transaction", id = %entry.id);
        let result = changes.map(|changes| Succeeded { results: Box::default(), kept: None, changes: Some(changes) });
        coordinator.end(Ending { entry, branches, result, key: None, deadline, answer }).instrument(span).await;
        answered.await.expect("the protocol always replies").map(drop).map_err(|failure| failure.error)
    }
}

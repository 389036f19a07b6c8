//! All that a branch sends to its shard is a batch: its BEGIN if that is still due, some statements, and perhaps its end.
//!
//! The parts of a batch take a round trip each, except for statements that are pipelined. Callers rely only on their
//! order, so this file is the one place in which those trips could be merged.

use super::open::Branch;
use super::open::phase;
use crate::error::{Code, Error, Result};
use crate::shards::data::{Budget, Outcome, Query};
use crate::telemetry::traced;
use tokio::time::Instant;

#[derive(Default)]
pub struct Batch<'a> {
    /// Each statement comes with the budget that its rows count against.
    pub statements: &'a [(&'a Query, &'a Budget)],
    /// Writes that give no rows may share one round trip. The batch then stops after that trip, so that the caller can
    /// bound the time of each.
    pub is_pipelined: bool,
    /// This is asked before each statement that has a round trip of its own, with its position. The batch stops without
    /// an error at the first that is no longer wanted.
    pub is_wanted: Option<&'a (dyn Fn(usize) -> bool + Sync)>,
    /// The end is sent only if the BEGIN and all the statements have succeeded.
    pub end: Option<End>,
}

#[derive(Clone, Copy)]
pub enum End {
    /// Ends a branch whose work is not to be kept, such as a reader.
    Rollback,
    /// Votes by this deadline.
    Prepare(Instant),
    /// Commits by this deadline, whether it is prepared or not.
    Commit(Instant),
}

/// How far a batch came.
#[derive(Default)]
pub struct Submitted {
    /// The outcomes of the first statements.
    pub outcomes: Vec<Outcome>,
    /// What a vote leaves to be logged with the decision.
    pub redo: Vec<u8>,
    /// If a statement has failed, the error's `operation` is its position in the batch.
    pub error: Option<Error>,
}

impl Submitted {
    pub fn whole(self) -> Result<Self> {
        self.error.clone().map_or(Ok(self), Err)
    }
}

impl Branch {
    /// After an error, the only thing left to do is to roll back: MySQL would go on without the failed statement, and
    /// SQLite may have ended the transaction.
    pub async fn submit(&mut self, batch: Batch<'_>) -> Submitted {
        let mut submitted = Submitted::default();
        submitted.error = self.send(batch, &mut submitted).await.err();
        submitted
    }

    async fn send(&mut self, batch: Batch<'_>, done: &mut Submitted) -> Result<()> {
        let Batch { statements, is_pipelined, is_wanted, end } = batch;
        if self.is_waiting() && !Box::pin(self.begin()).await? {
            return Err(Code::Conflict.error("the idempotency key is taken").on(&self.shard.id));
        }
        if is_pipelined && statements.len() > 1 {
            let queries = Vec::from_iter(statements.iter().map(|(query, _)| *query));
            let span = phase!("shard.execute", self.shard);
            done.outcomes = traced(span, self.call(|session| session.run_at_once(&queries))).await?;
        }
        let most = if is_pipelined { 1 } else { statements.len() };
        for (query, budget) in statements.iter().take(most).skip(done.outcomes.len()) {
            if is_wanted.is_some_and(|is_wanted| !is_wanted(done.outcomes.len())) {
                break;
            }
            let ran =
                traced(phase!("shard.execute", self.shard), self.call(|session| session.run(query, budget))).await;
            done.outcomes.push(ran.map_err(|error| error.in_operation(done.outcomes.len()))?);
        }
        match end.filter(|_| done.outcomes.len() == statements.len()) {
            None => {}
            Some(End::Rollback) => _ = self.send_rollback().await,
            Some(End::Prepare(deadline)) => done.redo = self.send_prepare(deadline).await?,
            Some(End::Commit(deadline)) => self.send_commit(deadline).await?,
        }
        Ok(())
    }

    /// Submits one statement.
    pub async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        let submitted = self.submit(Batch { statements: &[(query, budget)], ..Batch::default() }).await;
        let mut submitted = submitted.whole().map_err(|error| Error { operation: None, ..error })?;
        Ok(submitted.outcomes.pop().unwrap_or_default())
    }

    /// Votes yes, and gives what must be logged with the decision.
    pub async fn submit_vote(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let submitted = self.submit(Batch { end: Some(End::Prepare(deadline)), ..Batch::default() }).await;
        submitted.whole().map(|submitted| submitted.redo)
    }

    /// Commits the branch by the deadline. On success, [`Self::release`] must follow.
    pub async fn submit_commit(&mut self, deadline: Instant) -> Result<()> {
        self.submit(Batch { end: Some(End::Commit(deadline)), ..Batch::default() }).await.whole().map(drop)
    }
}

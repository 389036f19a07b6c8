//! A rider's part in a [convoy](super::convoys) whose statements have all run.

use super::commit::Succeeded;
use super::in_flight::Entry;
use super::request::{Failure, Reply};
use super::{Coordinator, outcome};
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::{Batch, History, Phase, Wait};
use crate::protocol::{State, Vote};
use crate::telemetry;
use tokio::sync::oneshot;

/// What a rider adds to its convoy's commit.
pub struct Fare {
    pub changes: Batch,
    /// For the marker that holds its idempotency key.
    pub reply: Option<(Digest, Vec<u8>)>,
}

/// The shards that a committed convoy has left to recovery.
pub type Verdict = Result<Vec<ShardId>>;

/// Dropping it rolls the convoy back.
pub struct Seat {
    pub convoy: TransactionId,
    pub shards: Vec<ShardId>,
    /// The convoy commits locally, with a marker for each rider.
    pub is_local: bool,
    pub fare: oneshot::Sender<Fare>,
    pub verdict: oneshot::Receiver<Verdict>,
}

impl Seat {
    /// Only a local convoy can end in doubt. This must not be cancelled.
    pub async fn commit(self, fare: Fare) -> Verdict {
        let _ = self.fare.send(fare);
        self.verdict.await.expect("a convoy tells each seat its outcome")
    }

    /// For a rider that is a transaction in its own right. With `None`, nothing of it has happened, and it may go on.
    pub async fn commit_as(
        self,
        coordinator: &Coordinator,
        entry: &mut Entry<'_>,
        Succeeded { results, kept, .. }: Succeeded,
        key: Option<&Digest>,
    ) -> Option<Result<Reply, Failure>> {
        entry.seal().ok()?;
        let (shards, convoy) = (self.shards.clone(), self.convoy.clone());
        let (state, vote) =
            if self.is_local { (State::Committing, Vote::Pending) } else { (State::Preparing, Vote::Prepared) };
        let mut history = History {
            finished_at: Some(chrono::Utc::now()),
            timeline: vec![entry.moment(Phase::Executed, None)],
            convoy: Some(convoy.clone()),
            ..History::new(entry.id.clone(), State::Committed, shards.iter().map(|id| (id.clone(), vote)).collect())
        };
        entry.update(|shown| {
            (shown.state, shown.convoy) = (state, Some(convoy.clone()));
            shown.votes.extend(shards.iter().map(|shard| (shard.clone(), Vote::Pending)));
        });
        let in_marker = key.filter(|_| self.is_local).zip(kept.as_ref());
        let reply = in_marker.map(|(key, kept)| (key.clone(), kept.to_bytes()));
        let pending = match self.commit(Fare { changes: outcome::records(&history, key, kept.as_ref()), reply }).await {
            Ok(pending) => pending,
            // From here on it is as if its own local commit had got no answer.
            Err(error) if error.code == Code::InDoubt => {
                (history.state, history.error) = (State::InDoubt, Some(Error { retryable: key.is_some(), ..error }));
                coordinator.log.write(Wait::Durable, |batch| *batch = outcome::records(&history, key, None)).await;
                shards.iter().flat_map(|id| coordinator.shards.get(id)).for_each(|shard| shard.gate.request_sweep());
                Vec::new()
            }
            Err(_) => {
                entry.reopen();
                return None;
            }
        };
        entry.update(|shown| shown.clone_from(&history));
        telemetry::label(&tracing::Span::current(), "convoy", &convoy);
        Some(outcome::announce(entry, &history, results, pending))
    }
}

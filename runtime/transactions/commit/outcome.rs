//! What follows from a transaction's outcome: its records, its figures, its log line and its answer.

use crate::error::{Class, Code};
use crate::ids::{self, Digest, Serial, ShardId};
use crate::log::{Batch, Doubt, History, KeptReply};
use crate::protocol::{State, Vote};
use crate::telemetry;
use crate::transactions::context::Context;
use crate::transactions::in_flight::Entry;
use crate::transactions::reply::{Committed, Failure};

pub fn first_writer(history: &History) -> Option<&ShardId> {
    history.votes.iter().find(|(_, vote)| **vote != Vote::ReadOnly).map(|(shard, _)| shard)
}

/// Gives the log records of an outcome. `kept` is stored only if the transaction has committed.
pub fn outcome_records(history: &History, key: Option<&Digest>, kept: Option<&KeptReply>) -> Batch {
    let mut batch = Batch::default();
    batch.record(history);
    match (history.state, key.zip(kept), first_writer(history)) {
        (State::Committed, Some((key, reply)), _) => batch.keep_reply(key, reply),
        (State::InDoubt, _, Some(shard)) => batch.doubt(shard, &Doubt { id: history.id.clone(), key: key.cloned() }),
        _ => {}
    }
    batch
}

/// Notes that these shards have acknowledged the commit, so that its loss would show.
pub fn add_receipts<'a>(
    context: &Context,
    batch: &mut Batch,
    serial: &Serial,
    shards: impl IntoIterator<Item = &'a ShardId>,
) {
    if context.nodes.all_know_receipts() {
        shards.into_iter().for_each(|shard| batch.receipt(shard, serial));
    }
}

/// Reports an outcome, and gives the caller's answer, which is a failure if the history has an error.
pub fn announce(entry: &mut Entry, history: &History, pending_shards: Vec<ShardId>) -> Result<Committed, Failure> {
    entry.count(history);
    let (id, state) = (history.id.clone(), history.state);
    let Some(error) = &history.error else {
        let (shards, votes) = (Vec::from_iter(history.votes.keys().cloned()), history.votes.clone());
        tracing::info!(shards = %ids::list(&shards), "committed");
        return Ok(Committed { id, shards, pending_shards, votes });
    };
    telemetry::mark_failed(&tracing::Span::current(), error.code);
    let outcome = if state == State::InDoubt { "in doubt" } else { "rolled back" };
    // Only the runtime's own messages are logged, because others may quote the values of a row.
    let is_ours = error.code.class() == Class::Unavailable || matches!(error.code, Code::Timeout | Code::Cancelled);
    let (shard, cause) = (error.shard.as_ref().map(AsRef::as_ref), is_ours.then_some(&error.message));
    tracing::info!(code = %error.code, operation = error.operation, shard, cause, "{outcome}");
    Err(Failure::of(id, state, error.clone()))
}

//! The ways in which a transaction ends.

use super::opener::abandon;
use super::participants::Participants;
use super::settings::Settings;
use super::{Transaction, new_id};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::log::{Batch, History, Phase, Wait};
use crate::protocol::{State, Vote};
use crate::telemetry;
use crate::transactions::commit::{Ending, Ran, drive, outcome_records};
use crate::transactions::context::Context;
use crate::transactions::groups::Contribution;
use crate::transactions::reply::{Committed, Failure};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};
use tracing::{Instrument, Span};

/// The least time that the shards of the runtime's own work get to prepare, even if that work has ended just in time.
pub const PREPARE_TIME: Duration = Duration::from_secs(5);

fn request_sweeps(context: &Context, shards: &[ShardId]) {
    shards.iter().flat_map(|shard| context.shards.get(shard)).for_each(|shard| shard.gate.request_sweep());
}

impl Transaction {
    /// Commits the transaction, and writes `records` to the log if and only if it commits. They must be empty unless
    /// its settings say `has_records`. It rolls back if `records` is an error, or if it has failed itself. This must
    /// not be cancelled.
    pub async fn end(self, records: Result<Batch>, deadline: Instant) -> Result<Committed, Failure> {
        Box::pin(self.end_then(records, deadline, |outcome| outcome)).await
    }

    /// Ends as [`Self::end`] does, but calls `then` as soon as the outcome is known, and tidies up afterwards.
    pub async fn end_then<T: Send>(
        mut self,
        records: Result<Batch>,
        deadline: Instant,
        then: impl FnOnce(Result<Committed, Failure>) -> T + Send,
    ) -> T {
        let mut records = records.and_then(|records| self.failure.take().map_or(Ok(records), Err));
        if self.membership.take().is_some() {
            records = records.and(Err(Code::Internal.error("its statements have run in a commit group")));
        }
        if records.is_ok() && !self.is_finished {
            let late = |_| Code::Timeout.error("it could not be made ready to commit in time");
            records = timeout_at(deadline, Box::pin(self.finish())).await.map_err(late).flatten().and(records);
        }
        let records = self.entry.as_ref().map_or(Ok(()), |entry| entry.seal()).and(records);
        let Self { context, settings, participants, table_locks, kept, slot, entry, .. } = self;
        let (has_writer, released) = (participants.has_writer(), participants.released());
        let Participants { branches, spare, .. } = participants;
        let then = |outcome| {
            drop(slot);
            then(outcome)
        };

        // With nothing written on any shard, the records are one plain write, and need no protocol.
        let needs_protocol = has_writer || (settings.is_named_to_client && !settings.has_records);
        let mut entry = match entry {
            Some(entry) if needs_protocol => entry,
            entry => {
                tokio::join!(abandon(branches), abandon(spare));
                let id = entry.as_ref().map_or_else(|| new_id(&settings), |entry| entry.id.clone());
                let records = match records {
                    Ok(records) => records,
                    Err(error) => return then(Err(error.into())),
                };
                if settings.has_records {
                    context.log.write(Wait::Durable, |batch| batch.append(records)).await;
                }
                let (shards, pending_shards, votes) = Default::default();
                return then(Ok(Committed { id, shards, pending_shards, votes }));
            }
        };
        // A client's transaction has had this span from its beginning.
        let span =
            if settings.is_named_to_client { Span::none() } else { tracing::info_span!("transaction", id = %entry.id) };
        let ending = Ending {
            entry: &mut entry,
            work: Ran::Own { branches, released, error: records.as_ref().err().cloned() },
            table_locks,
            key: settings.key.as_ref(),
            kept: kept.as_ref(),
            records: records.ok().filter(|_| settings.has_records),
            deadline,
        };
        let mut told = None;
        let driven = drive(&context, ending, Box::new(|outcome| told = Some(then(outcome)))).instrument(span);
        let (unsettled, ()) = tokio::join!(driven, abandon(spare));
        drop(entry);
        request_sweeps(&context, &unsettled);
        told.expect("the protocol always replies")
    }

    /// Gives up a transaction that has written nothing of its caller's, and leaves no record of it. It gives the error
    /// of an operator's abort, if one came first.
    pub async fn discard(self) -> Option<Error> {
        let aborted = self.entry.as_ref().and_then(|entry| entry.seal().err());
        tokio::join!(abandon(self.participants.branches), abandon(self.participants.spare));
        aborted
    }

    /// Says whether its statements have run in a commit group.
    pub fn is_in_group(&self) -> bool {
        self.membership.is_some()
    }

    /// Forgets all that the transaction has done in its group, which then rolls back. The transaction keeps its id, and
    /// may run again alone.
    pub fn leave_group(&mut self) {
        let (entry, abort) = (self.entry.take(), self.abort.clone());
        entry.iter().for_each(|entry| entry.reopen());
        let settings = Settings { group_size: 1, ..self.settings.clone() };
        *self = Self { entry, abort, ..Self::begin(&self.context, settings) };
    }

    /// Commits the transaction and `records` together with its group. `None` means that none of its work has taken
    /// effect, and that it has left the group. Only a group that commits locally can end in doubt. This must not be
    /// cancelled.
    pub async fn commit_in_group(&mut self, records: Batch) -> Option<Result<Committed, Failure>> {
        let outcome = self.contribute(records).await;
        if outcome.is_none() {
            self.leave_group();
        }
        outcome
    }

    async fn contribute(&mut self, mut records: Batch) -> Option<Result<Committed, Failure>> {
        let membership = self.membership.take().filter(|_| self.failure.is_none())?;
        let (group, shards) = (membership.group.clone(), membership.shards.clone());
        let vote = if membership.is_local { Vote::Pending } else { Vote::Prepared };
        let votes = BTreeMap::from_iter(shards.iter().map(|shard| (shard.clone(), vote)));
        // A member that is not listed, such as a saga's step, has no history but its group's.
        let Some(entry) = &mut self.entry else {
            return Some(match membership.contribute(Contribution { records, reply: None }).await? {
                Ok(pending_shards) => Ok(Committed { id: group, shards, pending_shards, votes }),
                Err(error) => Err(Failure::of(group, State::InDoubt, error)),
            });
        };
        entry.seal().ok()?;
        entry.update(|shown| {
            shown.state = if membership.is_local { State::Committing } else { State::Preparing };
            shown.commit_group = Some(group.clone());
            shown.votes.extend(shards.into_iter().map(|shard| (shard, Vote::Pending)));
        });
        let history = History {
            finished_at: Some(chrono::Utc::now()),
            timeline: vec![entry.moment(Phase::Executed, None)],
            commit_group: Some(group.clone()),
            ..History::new(entry.id.clone(), State::Committed, votes)
        };
        let (key, kept) = (self.settings.key.as_ref(), self.kept.as_ref());
        records.append(outcome_records(&history, key, kept));
        let reply = key.zip(kept).filter(|_| membership.is_local).map(|(key, kept)| (key.clone(), kept.to_bytes()));
        let outcome = membership.contribute(Contribution { records, reply }).await?;

        // Traces also carry the group under the attribute name that earlier releases used.
        ["commit_group", "convoy"].into_iter().for_each(|name| telemetry::label(&Span::current(), name, &group));
        let (work, table_locks) =
            (Ran::InGroup { group, votes: history.votes, outcome }, std::mem::take(&mut self.table_locks));
        let (ending, mut told) =
            (Ending { entry, work, table_locks, key, kept, records: None, deadline: Instant::now() }, None);
        let unsettled = Box::pin(drive(&self.context, ending, Box::new(|outcome| told = Some(outcome)))).await;
        request_sweeps(&self.context, &unsettled);
        Some(told.expect("the protocol always replies"))
    }
}

//! The one handle through which all work on users' rows runs and ends.
//!
//! A caller that knows all its shards opens them at once with [`Transaction::open_all`], which gives each branch its
//! final role and saves round trips. Any other calls [`Transaction::execute`] or [`Transaction::branch`] as often as it
//! likes, and branches open as they are needed. Either way it ends by [`Transaction::end`].

mod end;
mod opener;
mod outbox;
mod participants;
mod read;
mod savepoints;
mod settings;
mod work;

pub use end::PREPARE_TIME;
pub use read::EventsSeen;
pub use settings::Settings;

use super::context::Context;
use super::groups::{Membership, Slot};
use super::in_flight::{Abort, Entry};
use crate::error::Error;
use crate::executor::Branches;
use crate::ids::{ShardId, TransactionId};
use crate::log::KeptReply;
use crate::protocol::{State, Vote};
use crate::routing::TableLocks;
use outbox::Outbox;
use participants::Participants;
use savepoints::Savepoints;
use std::collections::BTreeMap;
use std::sync::Arc;

/// If it is dropped before it has ended, its connections are closed, which rolls it back.
pub struct Transaction {
    context: Arc<Context>,
    settings: Settings,
    abort: Abort,
    participants: Participants,
    table_locks: TableLocks,
    savepoints: Savepoints,
    outbox: Outbox,
    /// With a failure it can only roll back, wholly or to a savepoint.
    failure: Option<Error>,
    /// The reply that commits with its idempotency key.
    kept: Option<KeptReply>,
    /// The slot that the transaction holds in a group commit queue, if the queue let it run alone.
    slot: Option<Slot>,
    membership: Option<Membership>,
    /// Nothing is left to do before the commit.
    is_finished: bool,
    /// The in-flight entry exists from the first call of [`Self::id`]. The field comes last, so that it is dropped
    /// after the branches.
    entry: Option<Entry>,
}

fn new_id(settings: &Settings) -> TransactionId {
    TransactionId::new(settings.name.as_deref(), chrono::Utc::now())
}

impl Transaction {
    /// This opens nothing yet.
    pub fn begin(context: &Arc<Context>, settings: Settings) -> Self {
        Self {
            context: context.clone(),
            abort: Abort::new(settings.is_retried),
            participants: Participants::new(&settings),
            settings,
            table_locks: TableLocks::default(),
            savepoints: Savepoints::default(),
            outbox: Outbox::default(),
            failure: None,
            kept: None,
            slot: None,
            membership: None,
            is_finished: false,
            entry: None,
        }
    }

    fn entry(&mut self) -> &mut Entry {
        let Self { entry, context, settings, participants, abort, .. } = self;
        entry.get_or_insert_with(|| {
            context.in_flight.enter(new_id(settings), participants.opener.rank, abort.clone(), settings.is_counted)
        })
    }

    /// The first call lists the transaction as in flight. Opening a branch that may write does that too, so only a
    /// query and work that runs no SQL stay unlisted.
    pub fn id(&mut self) -> &TransactionId {
        &self.entry().id
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.context
    }

    /// Tells when an operator aborts it. The caller must then stop its work, and end it.
    pub fn abort_signal(&self) -> Abort {
        self.abort.clone()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// Marks the transaction as failed, and gives the first error that it failed with.
    pub fn fail(&mut self, error: Error) -> Error {
        self.failure.get_or_insert(error).clone()
    }

    pub fn table_locks(&mut self) -> &mut TableLocks {
        &mut self.table_locks
    }

    pub fn branches(&mut self) -> &mut Branches {
        &mut self.participants.branches
    }

    /// The shards on which it has branches, or on which its commit group has.
    pub fn shards(&self) -> Vec<ShardId> {
        let own = || self.participants.branches.keys().cloned().collect();
        self.membership.as_ref().map_or_else(own, |membership| membership.shards.clone())
    }

    pub fn savepoints(&self) -> &Savepoints {
        &self.savepoints
    }

    pub fn votes(&self) -> BTreeMap<ShardId, Vote> {
        self.participants.votes()
    }

    /// Shows its shards and its failure to those who ask for its status, and gives each shard's vote so far.
    pub fn show_progress(&mut self) -> BTreeMap<ShardId, Vote> {
        let (votes, error) = (self.participants.votes(), self.failure.clone());
        let state = if error.is_some() { State::Failed } else { State::Active };
        self.entry().update(|shown| (shown.state, shown.votes, shown.error) = (state, votes.clone(), error));
        votes
    }
}

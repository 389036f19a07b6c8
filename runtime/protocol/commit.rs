//! Ends one transaction, after its statements have run.

use super::{State, Vote};
use crate::ids::ShardId;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// End a branch that only read.
    Release(ShardId),
    /// Answered by [`Event::CommittedLocally`].
    CommitLocally(ShardId),
    /// Answered by [`Event::Voted`].
    Prepare(ShardId),
    /// Make the decision durable. Answered by [`Event::DecisionSynced`].
    SyncDecision,
    /// Answered by [`Event::Committed`]. A branch that fails to commit is held until [`Effect::Defer`].
    Commit(ShardId),
    /// Answered by [`Event::RolledBack`], even on failure: recovery rolls back what is left.
    Rollback(ShardId),
    /// Close the shard's gate, then let go of the branch and leave it to recovery.
    Defer(ShardId),
    /// Tell the caller: `Committed`, `RolledBack` or `InDoubt`.
    Reply(State),
    /// Drop these shards' parts of the decision. This need not be synced.
    Forget(Vec<ShardId>),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// `None` if the answer was lost.
    CommittedLocally(Option<bool>),
    Voted(ShardId, bool),
    DecisionSynced,
    Committed(ShardId, bool),
    RolledBack(ShardId),
}

pub struct Commit {
    state: State,
    votes: BTreeMap<ShardId, Vote>,
    /// The shards that have yet to answer in this phase.
    awaited: BTreeSet<ShardId>,
    committed: Vec<ShardId>,
}

impl Commit {
    /// `branches` says of each shard whether it wrote. Unless `succeeded`, all are rolled back.
    pub fn start(branches: impl IntoIterator<Item = (ShardId, bool)>, succeeded: bool) -> (Self, Vec<Effect>) {
        Self::begin(branches, succeeded, false)
    }

    /// For a transaction that logs more with its decision. It must have a writer, and gets a decision even with one.
    pub fn start_with_log(branches: impl IntoIterator<Item = (ShardId, bool)>) -> (Self, Vec<Effect>) {
        Self::begin(branches, true, true)
    }

    fn begin(branches: impl IntoIterator<Item = (ShardId, bool)>, succeeded: bool, logs: bool) -> (Self, Vec<Effect>) {
        let vote = |writes| if writes { Vote::Pending } else { Vote::ReadOnly };
        let votes: BTreeMap<_, _> = branches.into_iter().map(|(shard, writes)| (shard, vote(writes))).collect();
        let readers = votes.iter().filter(|(_, vote)| **vote == Vote::ReadOnly);
        let mut effects: Vec<_> = readers.map(|(shard, _)| Effect::Release(shard.clone())).collect();
        let writers = votes.len() - effects.len();

        let mut commit = Self { state: State::Active, votes, awaited: BTreeSet::new(), committed: Vec::new() };
        effects.extend(match (succeeded, writers) {
            (false, 0) => commit.finish(State::RolledBack),
            (false, _) => commit.ask_writers(State::RollingBack, Effect::Rollback),
            (true, 0) => commit.finish(State::Committed),
            (true, 1) if !logs => commit.ask_writers(State::Committing, Effect::CommitLocally),
            (true, _) => commit.ask_writers(State::Preparing, Effect::Prepare),
        });
        (commit, effects)
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn votes(&self) -> &BTreeMap<ShardId, Vote> {
        &self.votes
    }

    /// Panics on an event that answers no effect: the driver is broken, and must not go on.
    pub fn handle(&mut self, event: Event) -> Vec<Effect> {
        match (self.state, event) {
            (State::Committing, Event::CommittedLocally(outcome)) => self.finish(match outcome {
                Some(true) => State::Committed,
                Some(false) => State::RolledBack,
                None => State::InDoubt,
            }),
            (State::Preparing, Event::Voted(shard, yes)) => {
                let last = self.answered(&shard);
                self.votes.insert(shard, if yes { Vote::Prepared } else { Vote::Abort });
                if !last {
                    // Even after a no, so that a rollback never overtakes a prepare.
                    Vec::new()
                } else if self.votes.values().any(|vote| *vote == Vote::Abort) {
                    self.ask_writers(State::RollingBack, Effect::Rollback)
                } else {
                    self.state = State::Prepared;
                    vec![Effect::SyncDecision]
                }
            }
            (State::Prepared, Event::DecisionSynced) => self.ask_writers(State::Committing, Effect::Commit),
            (State::Committing, Event::Committed(shard, done)) => {
                let last = self.answered(&shard);
                let mut effects = Vec::new();
                if done {
                    self.committed.push(shard);
                } else {
                    effects.push(Effect::Defer(shard));
                }
                if last {
                    effects.extend(self.finish(State::Committed));
                    effects.extend((!self.committed.is_empty()).then(|| Effect::Forget(self.committed.clone())));
                }
                effects
            }
            (State::RollingBack, Event::RolledBack(shard)) => {
                if self.answered(&shard) {
                    self.finish(State::RolledBack)
                } else {
                    Vec::new()
                }
            }
            (state, event) => panic!("commit protocol: {event:?} while {state:?}"),
        }
    }

    fn ask_writers(&mut self, state: State, effect: fn(ShardId) -> Effect) -> Vec<Effect> {
        self.state = state;
        self.awaited =
            self.votes.iter().filter(|(_, vote)| **vote != Vote::ReadOnly).map(|(id, _)| id.clone()).collect();
        self.awaited.iter().cloned().map(effect).collect()
    }

    /// Whether this was the phase's last answer.
    fn answered(&mut self, shard: &ShardId) -> bool {
        assert!(self.awaited.remove(shard), "commit protocol: {shard} answered unasked");
        self.awaited.is_empty()
    }

    fn finish(&mut self, outcome: State) -> Vec<Effect> {
        self.state = outcome;
        vec![Effect::Reply(outcome)]
    }
}

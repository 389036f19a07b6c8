//! Ends one transaction, after its statements have run.

use super::{State, Vote};
use crate::ids::ShardId;
use std::collections::{BTreeMap, BTreeSet};

/// What must commit together with a transaction's rows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Terms {
    /// A resend with its idempotency key must get the same reply.
    pub has_key: bool,
    /// The transaction adds records of its own to the log, such as a saga's progress. They are one write with the
    /// decision, so the commit has both phases even on one shard. The caller acts on the outcome, and so is never told
    /// that it is in doubt.
    pub has_records: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Write {
    Synced,
    /// Later reads see the write, but a power cut may undo it.
    Unsynced,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// End a branch that only read.
    Release(ShardId),
    /// Answered by [`Event::CommittedLocally`].
    CommitLocally(ShardId),
    /// Answered by [`Event::Voted`].
    Prepare(ShardId),
    /// Make the decision durable, in one write with the outcome, the key and the records. Answered by [`Event::DecisionSynced`].
    SyncDecision,
    /// Answered by [`Event::Committed`]. A branch that fails to commit is held until [`Effect::Defer`].
    Commit(ShardId),
    /// Answered by [`Event::RolledBack`], even on failure: recovery rolls back what is left.
    Rollback(ShardId),
    /// Close the shard's gate, then let go of the branch and leave it to recovery.
    Defer(ShardId),
    /// Log the outcome. A commit is logged with its idempotency key, and a local one with its [receipt](super::loss).
    /// A doubt is listed for recovery to settle.
    Record(State, Write),
    /// Tell the caller: `Committed`, `RolledBack` or `InDoubt`. After [`Effect::ReplyInDoubt`], nobody hears this.
    Reply(State),
    /// Tell the caller that the outcome is in doubt, and go on waiting for the log.
    ReplyInDoubt,
    /// Replace these shards' parts of the decision with receipts. This need not be synced.
    Forget(Vec<ShardId>),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Says whether the commit succeeded, or `None` if the answer was lost.
    CommittedLocally(Option<bool>),
    Voted(ShardId, bool),
    DecisionSynced,
    /// A shared log has long been out of reach, while a decision or a deferral waits for it. The write may yet land.
    LogGivenUp,
    Committed(ShardId, bool),
    RolledBack(ShardId),
}

pub struct Commit {
    state: State,
    terms: Terms,
    votes: BTreeMap<ShardId, Vote>,
    /// The shards that have yet to answer in this phase.
    awaited: BTreeSet<ShardId>,
    committed: Vec<ShardId>,
    has_replied: bool,
}

impl Commit {
    /// `branches` says of each shard whether it wrote. Unless `succeeded`, all are rolled back. A transaction that
    /// has records must have a writer: without one, it is a plain write to the log.
    pub fn start(
        branches: impl IntoIterator<Item = (ShardId, bool)>,
        succeeded: bool,
        terms: Terms,
    ) -> (Self, Vec<Effect>) {
        let vote = |writes| if writes { Vote::Pending } else { Vote::ReadOnly };
        let votes: BTreeMap<_, _> = branches.into_iter().map(|(shard, writes)| (shard, vote(writes))).collect();
        let readers = votes.iter().filter(|(_, vote)| **vote == Vote::ReadOnly);
        let mut effects: Vec<_> = readers.map(|(shard, _)| Effect::Release(shard.clone())).collect();
        let writers = votes.len() - effects.len();

        let mut commit = Self::new(votes, terms);
        effects.extend(match (succeeded, writers) {
            (false, 0) => commit.finish(State::RolledBack),
            (false, _) => commit.ask_writers(State::RollingBack, Effect::Rollback),
            (true, 0) if terms.has_records => panic!("commit protocol: records without a writer"),
            (true, 0) => commit.finish(State::Committed),
            (true, 1) if !terms.has_records => commit.ask_writers(State::Committing, Effect::CommitLocally),
            (true, _) => commit.ask_writers(State::Preparing, Effect::Prepare),
        });
        (commit, effects)
    }

    /// Ends a member of a [commit group](super::group_commit) whose `outcome` is `Committed` or `InDoubt`. The group has
    /// logged a commit already. A doubt is the member's own from here on, as if its own local commit had got no answer.
    pub fn start_as_member(votes: BTreeMap<ShardId, Vote>, outcome: State, terms: Terms) -> (Self, Vec<Effect>) {
        let mut commit = Self::new(votes, terms);
        let mut effects = commit.finish(outcome);
        effects.retain(|effect| !matches!(effect, Effect::Record(State::Committed, _)));
        (commit, effects)
    }

    fn new(votes: BTreeMap<ShardId, Vote>, terms: Terms) -> Self {
        Self { state: State::Active, terms, votes, awaited: BTreeSet::new(), committed: Vec::new(), has_replied: false }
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
            // The last branch's deferral is logged after the state has become `Committed`.
            (State::Prepared | State::Committing | State::Committed, Event::LogGivenUp) => {
                let replies = !self.terms.has_records && !std::mem::replace(&mut self.has_replied, true);
                replies.then_some(Effect::ReplyInDoubt).into_iter().collect()
            }
            (State::Committing, Event::CommittedLocally(outcome)) => self.finish(match outcome {
                Some(true) => State::Committed,
                Some(false) => State::RolledBack,
                None => State::InDoubt,
            }),
            (State::Preparing, Event::Voted(shard, yes)) => {
                let last = self.answered(&shard);
                self.votes.insert(shard, if yes { Vote::Prepared } else { Vote::Abort });
                if !last {
                    // The other votes are awaited even after a no, so that a rollback never overtakes a prepare.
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
        let writers = self.votes.values().filter(|vote| **vote != Vote::ReadOnly).count();
        // A writer's marker or decision is its durable record, and a read without a key needs none.
        let is_proven = outcome == State::Committed && (writers > 0 || !self.terms.has_key);
        // The write that forgets a decision also stores the final record.
        let is_forgotten_whole = writers > 0 && self.committed.len() == writers;
        match (is_proven, is_forgotten_whole) {
            (false, _) => vec![Effect::Record(outcome, Write::Synced), Effect::Reply(outcome)],
            (true, false) => vec![Effect::Reply(outcome), Effect::Record(outcome, Write::Unsynced)],
            (true, true) => vec![Effect::Reply(outcome)],
        }
    }
}

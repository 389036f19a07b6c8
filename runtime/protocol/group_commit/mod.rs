//! Group commit: under load, several transactions run one after another inside one, and share its commit and its syncs.
//!
//! Each of them is a *member* of the *commit group*. One-shot transactions on one shard share a local commit, in which
//! each has the marker that it would have alone, so recovery knows nothing of groups. Any other group has two phases,
//! and all that its members log is one write with its decision.
//!
//! A group only ever saves time. If anything in it fails or is slow, it rolls back, and each member runs alone as if it
//! had never joined. So no member sees another's error, or waits long for its locks. If the fault lies with a few
//! members, only those leave, and the group starts again.
//!
//! [`Throttle`] decides when groups form.

mod throttle;

pub use throttle::{Nanos, Throttle};

use super::State;
use super::commit::Terms;
use std::collections::BTreeSet;

const MAX_ATTEMPTS: usize = 3;

/// Members are numbered from 0, in the order of their arrival.
pub type Members = BTreeSet<usize>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Committed,
    /// Only a local commit can end in doubt.
    InDoubt,
    /// None of the member's work has taken effect, so it runs again by itself.
    RunAlone,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Begin a transaction, and run the members' statements in it. Answered by [`Event::Ran`] or [`Event::Failed`].
    Run,
    /// Give each member its results, and gather what it logs. Answered by [`Event::Collected`] or [`Event::Failed`].
    Collect,
    /// End the transaction by [`super::commit`]. If it has records, they are the members'. Answered by [`Event::Ended`].
    Commit(Terms),
    /// Answered by [`Event::Ended`].
    RollBack,
    /// Log the members' outcomes and keys, without a sync. Answered by [`Event::Recorded`] or [`Event::LogGivenUp`].
    RecordMembers,
    /// Form fewer groups for now, because the next ones would probably be wasted too.
    BackOff,
    Tell(Members, Verdict),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// This member no longer waits. The event may come before [`Effect::Run`] has run any statement.
    Left(usize),
    Ran,
    Collected,
    /// The attempt has failed. The set holds the members whose own statements were refused, if any.
    Failed(Members),
    Ended(State),
    Recorded,
    LogGivenUp,
}

pub struct Group {
    is_local: bool,
    members: Members,
    culprits: Members,
    attempt: usize,
    asked: Effect,
}

impl Group {
    pub fn start(members: usize, is_local: bool) -> (Self, Vec<Effect>) {
        let (members, culprits) = ((0..members).collect(), Members::new());
        (Self { is_local, members, culprits, attempt: 1, asked: Effect::Run }, vec![Effect::Run])
    }

    #[cfg(test)]
    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn is_first_attempt(&self) -> bool {
        self.attempt == 1
    }

    pub fn terms(&self) -> Terms {
        Terms { has_key: false, has_records: !self.is_local }
    }

    /// Panics on an event that answers no effect: the driver is broken, and must not go on.
    pub fn handle(&mut self, event: Event) -> Vec<Effect> {
        let effects = match (&self.asked, event) {
            (Effect::Run, Event::Left(member)) => {
                self.members.remove(&member);
                return Vec::new();
            }
            (Effect::Run, Event::Ran) => vec![Effect::Collect],
            (Effect::Run, Event::Failed(culprits)) => {
                self.culprits = culprits;
                vec![Effect::RollBack]
            }
            (Effect::Collect, Event::Collected) => vec![Effect::Commit(self.terms())],
            (Effect::Collect, Event::Failed(_)) => vec![Effect::RollBack],
            // The markers are the durable record. But a member keeps its key's lock until the log has the key, since a
            // resend need not meet the marker.
            (Effect::Commit(_), Event::Ended(State::Committed)) if self.is_local => vec![Effect::RecordMembers],
            (Effect::Commit(_), Event::Ended(State::Committed))
            | (Effect::RecordMembers, Event::Recorded | Event::LogGivenUp) => vec![self.tell_all(Verdict::Committed)],
            (Effect::Commit(_), Event::Ended(State::InDoubt)) if self.is_local => {
                vec![Effect::BackOff, self.tell_all(Verdict::InDoubt)]
            }
            (Effect::Commit(_) | Effect::RollBack, Event::Ended(State::RolledBack)) => self.after_rollback(),
            (asked, event) => panic!("group commit protocol: {event:?} in answer to {asked:?}"),
        };
        self.asked.clone_from(effects.last().expect("each answer has an effect"));
        effects
    }

    fn tell_all(&mut self, verdict: Verdict) -> Effect {
        Effect::Tell(std::mem::take(&mut self.members), verdict)
    }

    fn after_rollback(&mut self) -> Vec<Effect> {
        let culprits = std::mem::take(&mut self.culprits);
        if self.attempt == MAX_ATTEMPTS || !(1..=self.members.len() / 2).contains(&culprits.len()) {
            return vec![Effect::BackOff, self.tell_all(Verdict::RunAlone)];
        }
        if self.members.len() - culprits.len() == 1 {
            return vec![self.tell_all(Verdict::RunAlone)];
        }
        self.members = &self.members - &culprits;
        self.attempt += 1;
        vec![Effect::Tell(culprits, Verdict::RunAlone), Effect::Run]
    }
}

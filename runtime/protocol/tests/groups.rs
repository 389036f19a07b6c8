//! Commit groups. Each member is a one-shot transaction with a key of its own, which may be resent.

use super::sabotage::Sabotage;
use super::shard::Fault;
use super::world::{Checked, World, plain, serial};
use crate::ids::{Serial, ShardId};
use crate::protocol::commit::{Commit, Terms};
use crate::protocol::group_commit::{Effect, Event, Group, Members, Verdict};
use crate::protocol::{State, Vote};
use std::collections::{BTreeMap, VecDeque};

pub struct GroupRun {
    machine: Group,
    effects: VecDeque<Effect>,
    shards: Vec<ShardId>,
    /// The members that have not been told their verdict.
    waiting: BTreeMap<usize, Serial>,
    attempts: u32,
    /// The transaction whose outcome the group waits for.
    ending: Option<Serial>,
}

impl GroupRun {
    fn branches(&self) -> Vec<(ShardId, bool)> {
        self.shards.iter().map(|id| (id.clone(), true)).collect()
    }

    fn is_local(&self) -> bool {
        self.shards.len() == 1
    }
}

impl World {
    pub fn waiting_members(&self) -> impl Iterator<Item = Serial> {
        self.groups.values().flat_map(|group| group.waiting.values().cloned())
    }

    /// The members of group N are numbered from N01, and its transactions from N51. A member's key is its number.
    pub fn form_group(&mut self, number: u32, members: usize, shards: Vec<ShardId>) {
        let (machine, effects) = Group::start(members, shards.len() == 1);
        let mut group =
            GroupRun { machine, effects: effects.into(), shards, waiting: [].into(), attempts: 0, ending: None };
        for (member, key) in (0..members).zip(100 * number + 1..) {
            group.waiting.insert(member, serial(key));
            self.keys.insert(serial(key), key);
            self.writers.insert(serial(key), group.shards.clone());
            self.first_requests.insert(key, group.branches());
        }
        self.groups.insert(number, group);
    }

    /// Performs the group's next effect. `Refuse` fails its first member's statement, and other faults fail no member's.
    pub fn step_group(&mut self, number: u32, fault: Option<Fault>) -> Checked {
        let mut group = self.groups.remove(&number).unwrap();
        let event = match group.ending.clone() {
            Some(transaction) => self.outcome_of(&transaction).map(Event::Ended).inspect(|_| group.ending = None),
            None => self.perform_for_group(number, &mut group, fault)?,
        };
        if let Some(event) = event {
            self.trace.push(format!("group {number}: -> {}", plain(&event)));
            group.effects.extend(group.machine.handle(event));
        }
        if !group.effects.is_empty() || group.ending.is_some() {
            self.groups.insert(number, group);
        }
        self.check_safety()
    }

    fn outcome_of(&self, transaction: &Serial) -> Option<State> {
        match self.replies.get(transaction) {
            Some(State::InDoubt) if self.broken(Sabotage::GroupsDoubtTakenForRollback) => Some(State::RolledBack),
            // It could not begin.
            None if !self.live.contains_key(transaction) => Some(State::RolledBack),
            reply => reply.copied(),
        }
    }

    fn perform_for_group(&mut self, number: u32, group: &mut GroupRun, fault: Option<Fault>) -> Checked<Option<Event>> {
        let effect = group.effects.pop_front().unwrap();
        self.trace.push(format!("group {number}: {}", plain(&effect)));
        let transaction = |attempt| serial(100 * number + 50 + attempt);
        Ok(Some(match effect {
            Effect::Run if fault == Some(Fault::Refuse) => {
                let culprit = *group.machine.members().first().unwrap();
                self.refused.insert(group.waiting[&culprit].clone());
                if self.broken(Sabotage::GroupCommitsDespiteFailure) {
                    Event::Ran
                } else {
                    Event::Failed([culprit].into())
                }
            }
            Effect::Run | Effect::Collect if fault.is_some() => Event::Failed(Members::new()),
            Effect::Run => Event::Ran,
            Effect::Collect => {
                if self.broken(Sabotage::MembersToldBeforeCommit) {
                    self.replies.extend(group.waiting.values().map(|member| (member.clone(), State::Committed)));
                }
                Event::Collected
            }
            Effect::Commit(_) | Effect::RollBack => {
                group.attempts += 1;
                let (own, members) = (transaction(group.attempts), Vec::from_iter(group.waiting.values().cloned()));
                let have_markers = group.is_local() && !self.broken(Sabotage::MembersWithoutMarkers);
                for id in &group.shards {
                    self.shard(id).members.insert(own.clone(), (members.clone(), have_markers));
                }
                self.members.insert(own.clone(), members);
                group.ending = Some(own.clone());
                let has_records = matches!(effect, Effect::Commit(terms) if terms.has_records);
                return self.begin(own, group.branches(), effect != Effect::RollBack, has_records).map(|()| None);
            }
            Effect::RecordMembers => {
                // No resend can read the log before this write lands, even if the group has stopped waiting for it.
                if !self.broken(Sabotage::MembersToldBeforeRecord) {
                    self.record_members(&transaction(group.attempts));
                }
                if fault.is_some() { Event::LogGivenUp } else { Event::Recorded }
            }
            Effect::BackOff => return Ok(None),
            Effect::Tell(members, verdict) => {
                let members = Vec::from_iter(members.iter().map(|member| group.waiting.remove(member).unwrap()));
                return members.into_iter().try_for_each(|member| self.tell(member, group, verdict)).map(|()| None);
            }
        }))
    }

    fn tell(&mut self, member: Serial, group: &GroupRun, verdict: Verdict) -> Checked {
        let outcome = match verdict {
            Verdict::Committed => State::Committed,
            Verdict::InDoubt => State::InDoubt,
            Verdict::RunAlone => {
                return self.begin(member.clone(), group.branches(), !self.refused.contains(&member), false);
            }
        };
        let vote = if group.is_local() { Vote::Pending } else { Vote::Prepared };
        let votes = group.shards.iter().map(|id| (id.clone(), vote)).collect();
        self.live.insert(member, Commit::start_as_member(votes, outcome, Terms { has_key: true, has_records: false }));
        Ok(())
    }
}

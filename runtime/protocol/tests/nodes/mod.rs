//! Several coordinators on one log. Any may be expelled at any step, also a healthy one, and goes on as if it were not.

mod simulator;

use super::shard::{Branch, Fault, Shard};
use super::world::{Checked, check, plain, shard_of};
use crate::ids::{NodeId, Serial, ShardId};
use crate::protocol::State;
use crate::protocol::cleanup::{self, Cleanup};
use crate::protocol::commit::{Commit, Effect, Event, Terms, Write};
use crate::protocol::membership::Members;
use crate::protocol::recovery::{self, Serials, Sweep};
use std::collections::{BTreeMap, BTreeSet};

/// A rule broken on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    LogTakesAnyNodesWrite,
    RecoveryIgnoresOtherMembers,
    ShardsNotFenced,
    GatesStayOpenAtDeparture,
    DeferralKeptToItself,
    RequestsDoNotCatchUp,
}

#[derive(Default)]
struct Gate {
    /// The departures that the node had heard of when its last good sweep began.
    swept_at: Option<u32>,
    deferred: Serials,
    is_deferred_elsewhere: bool,
}

enum Upkeep {
    Sweep(Sweep, recovery::Effect, u32),
    Cleanup(Cleanup, cleanup::Effect),
}

#[derive(Default)]
struct Node {
    view: Members,
    departures: u32,
    gates: BTreeMap<ShardId, Gate>,
    /// Requests that have caught up, each with the commits that had been acknowledged when it came.
    admitted: Vec<Serials>,
    live: BTreeMap<Serial, (Commit, Vec<Effect>)>,
    upkeep: BTreeMap<ShardId, Upkeep>,
}

#[derive(Default)]
struct World {
    sabotage: Option<Sabotage>,
    members: Members,
    decisions: BTreeSet<(ShardId, Serial)>,
    deferrals: BTreeSet<(ShardId, Serial)>,
    /// Every branch that was ever deferred. Any node may commit it.
    given_up: BTreeSet<(ShardId, Serial)>,
    committed: Serials,
    shards: BTreeMap<ShardId, Shard>,
    fenced: BTreeSet<(ShardId, NodeId)>,
    /// A member has served the shard since it heard of this node's departure.
    written_off: BTreeSet<(ShardId, NodeId)>,
    /// The processes that run, members or not.
    nodes: BTreeMap<NodeId, Node>,
    writers: BTreeMap<Serial, Vec<ShardId>>,
    replies: BTreeMap<Serial, State>,
    trace: Vec<String>,
}

impl World {
    fn broken(&self, rule: Sabotage) -> bool {
        self.sabotage == Some(rule)
    }

    fn node(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).unwrap()
    }

    fn shard(&mut self, id: &ShardId) -> &mut Shard {
        self.shards.get_mut(id).unwrap()
    }

    fn join(&mut self) {
        self.members.last.0 += 1;
        self.members.present.insert(self.members.last);
        self.nodes.insert(self.members.last, Node { view: self.members.clone(), ..Node::default() });
    }

    fn kill(&mut self, id: NodeId) {
        self.nodes.remove(&id);
        self.shards
            .values_mut()
            .for_each(|shard| shard.branches.retain(|serial, branch| serial.node() != id || *branch != Branch::Open));
    }

    /// A write of any other node waits for ever.
    fn may_write(&self, id: NodeId) -> bool {
        self.members.present.contains(&id) || self.broken(Sabotage::LogTakesAnyNodesWrite)
    }

    fn catch_up(&mut self, id: NodeId) -> bool {
        if !self.members.present.contains(&id) {
            return false;
        }
        let (members, closes) = (self.members.clone(), !self.broken(Sabotage::GatesStayOpenAtDeparture));
        let node = self.nodes.get_mut(&id).unwrap();
        node.departures += u32::from(closes && members.has_lost_any_since(&node.view));
        node.view = members;
        for shard in self.shards.keys() {
            let is_deferred = self.deferrals.iter().any(|(on, serial)| on == shard && serial.node() != id);
            let gate = node.gates.entry(shard.clone()).or_default();
            gate.is_deferred_elsewhere = is_deferred;
            gate.deferred.retain(|serial| self.decisions.contains(&(shard.clone(), serial.clone())));
        }
        true
    }

    fn is_open(&self, id: NodeId, shard: &ShardId) -> bool {
        let node = &self.nodes[&id];
        node.gates.get(shard).is_some_and(|gate| {
            gate.swept_at == Some(node.departures) && gate.deferred.is_empty() && !gate.is_deferred_elsewhere
        })
    }

    fn reach(&self, id: NodeId, shard: &ShardId, fault: Option<Fault>) -> Option<Fault> {
        if self.shards[shard].up && !self.fenced.contains(&(shard.clone(), id)) {
            fault
        } else {
            Some(Fault::LoseRequest)
        }
    }

    fn admit(&mut self, id: NodeId) {
        if self.broken(Sabotage::RequestsDoNotCatchUp) || self.catch_up(id) {
            let acknowledged = self
                .replies
                .iter()
                .filter(|(_, state)| **state == State::Committed)
                .map(|(serial, _)| serial.clone())
                .collect();
            self.node(id).admitted.push(acknowledged);
        }
    }

    fn begin(&mut self, id: NodeId, number: u32, branches: Vec<(ShardId, bool)>) -> Checked {
        let serial: Serial = format!("20260101000000-{number:016}{:016x}", id.0).parse().unwrap();
        let Some(acknowledged) = self.node(id).admitted.pop() else { return Ok(()) };
        if branches.iter().any(|(shard, _)| !self.is_open(id, shard) || self.reach(id, shard, None).is_some()) {
            return Ok(());
        }
        for (shard, _) in &branches {
            for earlier in acknowledged.iter().filter(|earlier| self.writers[*earlier].contains(shard)) {
                check(self.shards[shard].applied.contains(earlier), "a read missed an acknowledged write", earlier)?;
            }
            let view = &self.nodes[&id].view;
            self.written_off.extend(
                (1..=view.last.0).map(NodeId).filter(|node| view.has_departed(*node)).map(|node| (shard.clone(), node)),
            );
        }
        let writers = Vec::from_iter(branches.iter().filter(|(_, writes)| *writes).map(|(shard, _)| shard.clone()));
        writers.iter().for_each(|shard| _ = self.shard(shard).branches.insert(serial.clone(), Branch::Open));
        self.writers.insert(serial.clone(), writers);
        self.node(id).live.insert(serial.clone(), Commit::start(branches, true, Terms::default()));
        Ok(())
    }

    fn step(&mut self, serial: &Serial, fault: Option<Fault>) -> Checked {
        let (id, effect) = (serial.node(), self.nodes[&serial.node()].live[serial].1[0].clone());
        let logs = matches!(
            effect,
            Effect::SyncDecision | Effect::Defer(_) | Effect::Forget(_) | Effect::Record(_, Write::Synced)
        );
        if logs && !self.may_write(id) {
            self.trace.push(format!("node {id}: the log refuses {}", plain(&effect)));
            return Ok(());
        }
        let mut event = None;
        match (&effect, shard_of(&effect)) {
            (Effect::Defer(shard), _) => {
                self.node(id).gates.entry(shard.clone()).or_default().deferred.insert(serial.clone());
                self.given_up.insert((shard.clone(), serial.clone()));
                self.deferrals
                    .extend((!self.broken(Sabotage::DeferralKeptToItself)).then(|| (shard.clone(), serial.clone())));
                self.shard(shard).disconnect(serial);
            }
            (_, Some(shard)) => {
                let (fault, before) = (self.reach(id, shard, fault), self.shards[shard].applied.len());
                event = self.shard(shard).answer(serial, &effect, fault);
                let is_late =
                    self.shards[shard].applied.len() > before && self.written_off.contains(&(shard.clone(), id));
                check(!is_late, "a departed node committed behind the others' backs", serial)?;
            }
            (Effect::SyncDecision, _) => {
                self.decisions.extend(self.writers[serial].iter().map(|shard| (shard.clone(), serial.clone())));
                self.committed.insert(serial.clone());
                event = Some(Event::DecisionSynced);
            }
            (Effect::Record(..), _) => {}
            (Effect::Reply(state), _) => drop(self.replies.insert(serial.clone(), *state)),
            (Effect::Forget(shards), _) => self.decisions.retain(|(shard, of)| of != serial || !shards.contains(shard)),
            _ => unreachable!(),
        }
        self.trace.push(format!("node {id}: {}: {} -> {}", plain(serial), plain(&effect), plain(&event)));
        let live = &mut self.node(id).live;
        let (machine, effects) = live.get_mut(serial).unwrap();
        effects.remove(0);
        effects.extend(event.into_iter().flat_map(|event| machine.handle(event)));
        live.retain(|_, (_, effects)| !effects.is_empty());
        Ok(())
    }

    fn in_flight(&mut self, id: NodeId) -> recovery::Event {
        if !self.catch_up(id) {
            return recovery::Event::Failed;
        }
        let node = &self.nodes[&id];
        let is_others = |serial: &&Serial| {
            node.view.is_other_member(id, serial.node()) && !self.broken(Sabotage::RecoveryIgnoresOtherMembers)
        };
        recovery::Event::Listed(self.writers.keys().filter(is_others).chain(node.live.keys()).cloned().collect())
    }

    fn awaiting(&self, shard: &ShardId) -> Serials {
        self.decisions.iter().filter(|(on, _)| on == shard).map(|(_, serial)| serial.clone()).collect()
    }

    fn recover(
        &mut self,
        id: NodeId,
        shard: &ShardId,
        effect: &recovery::Effect,
        fault: Option<Fault>,
    ) -> Checked<recovery::Event> {
        use recovery::{Effect::*, Event::*};
        let done = match effect {
            ListInFlight => {
                let Listed(mut owners) = self.in_flight(id) else { return Ok(Failed) };
                owners
                    .retain(|serial| serial.node() == id || !self.deferrals.contains(&(shard.clone(), serial.clone())));
                return Ok(Listed(owners));
            }
            ListDecisions(prepared) => return Ok(Listed(&self.awaiting(shard) | &(prepared & &self.committed))),
            Forget(_) if !self.may_write(id) => false,
            Forget(serial) => {
                [&mut self.decisions, &mut self.deferrals]
                    .into_iter()
                    .for_each(|set| _ = set.remove(&(shard.clone(), serial.clone())));
                self.node(id).gates.entry(shard.clone()).or_default().deferred.remove(serial);
                return Ok(Done);
            }
            _ if !matches!(fault, None | Some(Fault::LoseAnswer)) => false,
            ListPrepared => return Ok(Listed(self.shards[shard].prepared())),
            Commit(serial) | Rollback(serial) => {
                let is_live = self.members.present.contains(&serial.node())
                    && self.nodes.get(&serial.node()).is_some_and(|node| node.live.contains_key(serial));
                let is_given_up =
                    matches!(effect, Commit(_)) && self.given_up.contains(&(shard.clone(), serial.clone()));
                check(!is_live || is_given_up, "recovery touched a live branch", serial)?;
                if matches!(effect, Commit(_)) {
                    self.shard(shard).commit(serial)
                } else {
                    self.shard(shard).branches.remove(serial).is_some()
                }
            }
            FindMarker(serial) => self.shards[shard].markers.contains(serial),
            Sync(_) => true,
            Replay(_) | End { .. } => unreachable!(),
        };
        Ok(if done && fault.is_none() { Done } else { Failed })
    }

    fn clean(&mut self, id: NodeId, shard: &ShardId, effect: &cleanup::Effect, fails: bool) -> recovery::Event {
        use {cleanup::Effect::*, recovery::Event::*};
        match effect {
            ListMarkers | Sync(_) | DeleteMarkers(_) if fails => return Failed,
            ListMarkers => return Listed(self.shards[shard].markers.clone()),
            ListInFlight => return self.in_flight(id),
            ListDecisions => return Listed(self.awaiting(shard)),
            Sync(_) => {}
            Harvest(_) if !self.may_write(id) => return Failed,
            Harvest(serials) => self.committed.extend(serials.iter().cloned()),
            DeleteMarkers(serials) => self.shard(shard).markers.retain(|serial| !serials.contains(serial)),
            End => unreachable!(),
        }
        Done
    }

    fn start_sweep(&mut self, id: NodeId, shard: &ShardId) -> Option<Upkeep> {
        let departures = self.nodes[&id].departures;
        if !self.catch_up(id) || self.reach(id, shard, None).is_some() {
            return None;
        }
        let departed =
            Vec::from_iter((1..=self.members.last.0).map(NodeId).filter(|node| self.members.has_departed(*node)));
        if !self.broken(Sabotage::ShardsNotFenced) {
            self.fenced.extend(departed.iter().map(|node| (shard.clone(), *node)));
            self.shard(shard)
                .branches
                .retain(|serial, branch| *branch != Branch::Open || !departed.contains(&serial.node()));
        }
        let (sweep, effect) = Sweep::start(self.shards[shard].durability);
        Some(Upkeep::Sweep(sweep, effect, departures))
    }

    fn step_upkeep(&mut self, id: NodeId, shard: &ShardId, cleans: bool, fault: Option<Fault>) -> Checked {
        let fault = self.reach(id, shard, fault);
        let next = match self.node(id).upkeep.remove(shard) {
            None if cleans => Some(Cleanup::start()).map(|(machine, effect)| Upkeep::Cleanup(machine, effect)),
            None => self.start_sweep(id, shard),
            Some(Upkeep::Sweep(_, recovery::Effect::End { settled }, departures)) => {
                let gate = self.node(id).gates.entry(shard.clone()).or_default();
                gate.swept_at = if settled { Some(departures) } else { gate.swept_at };
                None
            }
            Some(Upkeep::Cleanup(_, cleanup::Effect::End)) => None,
            Some(Upkeep::Sweep(mut machine, effect, departures)) => {
                let event = self.recover(id, shard, &effect, fault)?;
                self.trace.push(format!(
                    "node {id} sweeps {shard}: {} -> {}",
                    plain(&effect),
                    matches!(event, recovery::Event::Done)
                ));
                let next = machine.handle(event);
                Some(Upkeep::Sweep(machine, next, departures))
            }
            Some(Upkeep::Cleanup(mut machine, effect)) => {
                let next = machine.handle(self.clean(id, shard, &effect, fault.is_some()));
                Some(Upkeep::Cleanup(machine, next))
            }
        };
        self.node(id).upkeep.extend(next.map(|next| (shard.clone(), next)));
        Ok(())
    }

    /// The dead are expelled, and the expelled end. With no more faults, the members must bring all to rest, whole.
    fn settle(&mut self) -> Checked {
        Vec::from_iter(self.nodes.keys().copied().filter(|id| self.members.has_departed(*id)))
            .into_iter()
            .for_each(|id| self.kill(id));
        self.members.present.retain(|id| self.nodes.contains_key(id));
        self.join();
        self.shards.values_mut().for_each(|shard| (shard.up, ()) = (true, shard.land_delayed()));
        while let Some(serial) = self.nodes.values().flat_map(|node| node.live.keys()).next().cloned() {
            self.step(&serial, None)?;
        }
        let places =
            Vec::from_iter(self.nodes.keys().flat_map(|id| self.shards.keys().map(move |shard| (*id, shard.clone()))));
        for (cleans, (id, shard)) in
            [false, false, false, true].into_iter().flat_map(|cleans| places.iter().map(move |place| (cleans, place)))
        {
            self.step_upkeep(*id, shard, cleans, None)?;
            while self.nodes[id].upkeep.contains_key(shard) {
                self.step_upkeep(*id, shard, cleans, None)?;
            }
        }
        for (serial, writers) in &self.writers {
            let applied = writers
                .iter()
                .flat_map(|shard| &self.shards[shard].applied)
                .filter(|applied| *applied == serial)
                .count();
            check(applied == 0 || applied == writers.len(), "applied in part, or twice", serial)?;
            check(applied == 0 || self.committed.contains(serial), "applied without a record", serial)?;
            let is_honest = self.replies.get(serial).is_none_or(|reply| {
                *reply == State::InDoubt || writers.is_empty() || (*reply == State::Committed) == (applied > 0)
            });
            check(is_honest, "the reply was wrong", serial)?;
        }
        for (id, shard) in &places {
            let is_done = self.catch_up(*id) && self.is_open(*id, shard) && self.awaiting(shard).is_empty();
            if !(is_done && self.shards[shard].branches.is_empty() && self.shards[shard].markers.is_empty()) {
                return Err(format!("recovery did not finish: node {id}, shard {shard}"));
            }
        }
        Ok(())
    }
}

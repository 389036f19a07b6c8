//! Runs the real machines one effect at a time, writes a trace, and checks the promises.

use super::shard::{Branch, Fault, Shard};
use crate::ids::{Serial, ShardId};
use crate::protocol::cleanup::{self, Cleanup};
use crate::protocol::commit::{Commit, Effect, Event};
use crate::protocol::recovery::{self, Serials, Sweep};
use crate::protocol::{Durability, State};
use std::collections::{BTreeMap, BTreeSet};

/// A rule broken on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    DecisionNotSynced,
    RecoveryIgnoresLiveTransactions,
    XaCommitTrusted,
    GateLeftOpen,
    DoubtReportedAsRollback,
    MarkersDeletedDespiteDecision,
    MarkersDeletedBeforeSync,
}

/// The error is the promise that was broken.
pub type Checked<T = ()> = Result<T, String>;

#[derive(Clone, Default)]
struct Log {
    decisions: BTreeSet<(ShardId, Serial)>,
    committed: Serials,
}

#[derive(Default)]
struct Gate {
    swept: bool,
    deferred: Serials,
}

enum Upkeep {
    Sweep(Sweep, recovery::Effect),
    Cleanup(Cleanup, cleanup::Effect),
}

#[derive(Default)]
pub struct World {
    pub shards: BTreeMap<ShardId, Shard>,
    pub sabotage: Option<Sabotage>,
    pub trace: Vec<String>,
    log: Log,
    synced: Log,
    pub live: BTreeMap<Serial, (Commit, Vec<Effect>)>,
    gates: BTreeMap<ShardId, Gate>,
    upkeep: BTreeMap<ShardId, Upkeep>,
    writers: BTreeMap<Serial, Vec<ShardId>>,
    replies: BTreeMap<Serial, State>,
}

pub fn serial(number: u32) -> Serial {
    format!("20260101000000-{number:032}").parse().unwrap()
}

/// Debug output, with `t1` for a serial and `pg` for a shard's id.
pub fn plain(value: impl std::fmt::Debug) -> String {
    let mut text = format!("{value:?}");
    for (start, prefix) in [("Serial(\"20260101000000-", "t"), ("ShardId(\"", "")] {
        while let Some((before, rest)) = text.split_once(start) {
            let (name, after) = rest.split_once("\")").unwrap();
            text = format!("{before}{prefix}{}{after}", name.trim_start_matches('0'));
        }
    }
    text
}

pub fn check(holds: bool, promise: &str, about: &Serial) -> Checked {
    if holds { Ok(()) } else { Err(format!("{promise}: {}", plain(about))) }
}

impl World {
    fn broken(&self, rule: Sabotage) -> bool {
        self.sabotage == Some(rule)
    }

    fn shard(&mut self, id: &ShardId) -> &mut Shard {
        self.shards.get_mut(id).unwrap()
    }

    fn is_open(&self, id: &ShardId) -> bool {
        self.gates.get(id).is_some_and(|gate| gate.swept && gate.deferred.is_empty())
    }

    /// SQLite has one writer, which a live transaction keeps until it lets go of its branch.
    fn writer_is_taken(&self, id: &ShardId) -> bool {
        let holds = |(serial, (machine, effects)): (&Serial, &(Commit, Vec<Effect>))| {
            let undecided = matches!(machine.state(), State::Preparing | State::Prepared);
            self.writers[serial].contains(id)
                && (undecided || effects.iter().any(|effect| shard_of(effect) == Some(id)))
        };
        self.shards[id].durability == Durability::Redo && self.live.iter().any(holds)
    }

    /// `branches` says of each shard whether it writes.
    pub fn begin(&mut self, serial: Serial, branches: Vec<(ShardId, bool)>, succeeds: bool) -> Checked {
        let is_shut = |(id, writes): &&(ShardId, bool)| {
            !self.is_open(id) || !self.shards[id].up || (*writes && self.writer_is_taken(id))
        };
        if let Some((id, _)) = branches.iter().find(is_shut) {
            self.trace.push(format!("{}: held at {id}", plain(&serial)));
            return Ok(());
        }
        for (id, writes) in &branches {
            for (earlier, _) in self.writers.iter().filter(|(_, writers)| writers.contains(id)) {
                let missing = !self.shards[id].applied.contains(earlier);
                check(
                    !missing || self.replies.get(earlier) != Some(&State::Committed),
                    "a read missed an acknowledged write",
                    earlier,
                )?;
                let overtakes = *writes
                    && self.shards[id].durability == Durability::Redo
                    && self.synced.committed.contains(earlier);
                check(!(missing && overtakes), "a write overtook a replay", earlier)?;
            }
        }
        let writers: Vec<_> = branches.iter().filter(|(_, writes)| *writes).map(|(id, _)| id.clone()).collect();
        for id in &writers {
            self.shard(id).branches.insert(serial.clone(), Branch::Open);
        }
        self.writers.insert(serial.clone(), writers);
        self.live.insert(serial, Commit::start(branches, succeeds));
        Ok(())
    }

    /// Performs a live transaction's next effect, or the `pick`th if those up to it run in parallel.
    pub fn step(&mut self, serial: &Serial, pick: usize, fault: Option<Fault>) -> Checked {
        let effects = &mut self.live.get_mut(serial).unwrap().1;
        let is_call = |effect: &&Effect| shard_of(effect).is_some();
        let effect = effects.remove(pick % effects.iter().take_while(is_call).count().max(1));
        let event = self.perform(serial, &effect, fault);
        let answer = event.as_ref().map(|event| format!(" -> {}", plain(event))).unwrap_or_default();
        self.trace.push(format!("{}: {}{answer}", plain(serial), plain(&effect)));
        let (machine, effects) = self.live.get_mut(serial).unwrap();
        effects.extend(event.into_iter().flat_map(|event| machine.handle(event)));
        if effects.is_empty() {
            self.live.remove(serial);
        }
        self.check_safety()
    }

    fn perform(&mut self, serial: &Serial, effect: &Effect, fault: Option<Fault>) -> Option<Event> {
        if let Some(id) = shard_of(effect).filter(|_| !matches!(effect, Effect::Defer(_))) {
            return match self.shard(id).answer(serial, effect, fault) {
                Some(Event::CommittedLocally(None)) if self.broken(Sabotage::DoubtReportedAsRollback) => {
                    Some(Event::CommittedLocally(Some(false)))
                }
                event => event,
            };
        }
        match effect {
            Effect::SyncDecision => {
                self.log.decisions.extend(self.writers[serial].iter().map(|id| (id.clone(), serial.clone())));
                self.log.committed.insert(serial.clone());
                if !self.broken(Sabotage::DecisionNotSynced) {
                    self.synced = self.log.clone();
                }
                return Some(Event::DecisionSynced);
            }
            Effect::Defer(id) => {
                if !self.broken(Sabotage::GateLeftOpen) {
                    self.gates.entry(id.clone()).or_default().deferred.insert(serial.clone());
                }
                self.shard(id).disconnect(serial);
            }
            Effect::Reply(state) => {
                self.replies.insert(serial.clone(), *state);
            }
            Effect::Forget(ids) => self.log.decisions.retain(|(id, of)| of != serial || !ids.contains(id)),
            _ => unreachable!(),
        }
        None
    }

    pub fn in_upkeep(&self, id: &ShardId) -> bool {
        self.upkeep.contains_key(id)
    }

    /// Performs one effect of the shard's sweep or clean-up, and starts one if none is under way.
    pub fn step_upkeep(&mut self, id: &ShardId, clean: bool, fault: Option<Fault>) -> Checked {
        let durability = match self.shards[id].durability {
            Durability::Marked if self.broken(Sabotage::XaCommitTrusted) => Durability::Native,
            durability => durability,
        };
        let (sweep, cleanup) = (Sweep::start(durability), Cleanup::start());
        let fresh = if clean { Upkeep::Cleanup(cleanup.0, cleanup.1) } else { Upkeep::Sweep(sweep.0, sweep.1) };
        let fault = if self.shards[id].up { fault } else { Some(Fault::LoseRequest) };
        match self.upkeep.remove(id).unwrap_or(fresh) {
            Upkeep::Sweep(_, recovery::Effect::End { settled }) => {
                self.gates.entry(id.clone()).or_default().swept |= settled;
                self.trace
                    .push(format!("sweep {id}: the gate is {}", if self.is_open(id) { "open" } else { "closed" }));
            }
            Upkeep::Cleanup(_, cleanup::Effect::End) => {}
            Upkeep::Sweep(mut machine, effect) => {
                let event = self.recover(id, &effect, fault)?;
                self.trace.push(format!("sweep {id}: {} -> {}", plain(&effect), plain(&event)));
                let next = machine.handle(event);
                self.upkeep.insert(id.clone(), Upkeep::Sweep(machine, next));
            }
            Upkeep::Cleanup(mut machine, effect) => {
                let event = self.clean(id, &effect, fault.is_some());
                self.trace.push(format!("clean {id}: {} -> {}", plain(&effect), plain(&event)));
                let next = machine.handle(event);
                self.upkeep.insert(id.clone(), Upkeep::Cleanup(machine, next));
            }
        }
        self.check_safety()
    }

    fn decisions(&self, id: &ShardId) -> Serials {
        self.log.decisions.iter().filter(|(of, _)| of == id).map(|(_, serial)| serial.clone()).collect()
    }

    fn recover(&mut self, id: &ShardId, effect: &recovery::Effect, fault: Option<Fault>) -> Checked<recovery::Event> {
        use recovery::{Effect::*, Event::*};
        let arrives = matches!(fault, None | Some(Fault::LoseAnswer));
        let done = match effect {
            ListInFlight if self.broken(Sabotage::RecoveryIgnoresLiveTransactions) => return Ok(Listed([].into())),
            ListInFlight => return Ok(Listed(self.live.keys().cloned().collect())),
            ListDecisions(prepared) => return Ok(Listed(&self.decisions(id) | &(prepared & &self.log.committed))),
            Forget(serial) => {
                self.log.decisions.remove(&(id.clone(), serial.clone()));
                self.gates.entry(id.clone()).or_default().deferred.remove(serial);
                return Ok(Done);
            }
            Commit(serial) if fault == Some(Fault::Swallow) && self.shards[id].durability == Durability::Marked => {
                self.shard(id).branches.insert(serial.clone(), Branch::Hidden);
                return Ok(Done);
            }
            _ if !arrives => false,
            ListPrepared => return Ok(Listed(self.shards[id].prepared())),
            Commit(serial) | Rollback(serial) => {
                check(!self.live.contains_key(serial), "recovery touched a live branch", serial)?;
                let shard = self.shard(id);
                if matches!(effect, Commit(_)) {
                    shard.commit(serial, false)
                } else {
                    shard.branches.remove(serial).is_some()
                }
            }
            FindMarker(serial) => self.shards[id].markers.contains(serial),
            Replay(serial) => {
                // The rows are read from the decision, which its own transaction may have forgotten by now.
                if self.decisions(id).contains(serial) && !self.shards[id].markers.contains(serial) {
                    self.shard(id).apply(serial, false);
                }
                true
            }
            End { .. } => unreachable!(),
        };
        Ok(if done && fault.is_none() { Done } else { Failed })
    }

    fn clean(&mut self, id: &ShardId, effect: &cleanup::Effect, fails: bool) -> recovery::Event {
        use {cleanup::Effect::*, recovery::Event::*};
        match effect {
            ListMarkers | DeleteMarkers(_) if fails => return Failed,
            ListMarkers => return Listed(self.shards[id].markers.clone()),
            ListInFlight => return Listed(self.live.keys().cloned().collect()),
            ListDecisions if self.broken(Sabotage::MarkersDeletedDespiteDecision) => return Listed([].into()),
            ListDecisions => return Listed(self.decisions(id)),
            Harvest(serials) => {
                self.log.committed.extend(serials.iter().cloned());
                if !self.broken(Sabotage::MarkersDeletedBeforeSync) {
                    self.synced = self.log.clone();
                }
            }
            DeleteMarkers(serials) => self.shard(id).markers.retain(|serial| !serials.contains(serial)),
            End => unreachable!(),
        }
        Done
    }

    /// The runtime dies and starts again. A power cut also undoes the log's unsynced writes.
    pub fn crash(&mut self, power_cut: bool) {
        if power_cut {
            self.log = self.synced.clone();
        }
        self.synced = self.log.clone();
        self.shards.values_mut().for_each(|shard| shard.branches.retain(|_, branch| *branch != Branch::Open));
        self.live.clear();
        self.gates.clear();
        self.upkeep.clear();
    }

    fn check_safety(&self) -> Checked {
        for shard in self.shards.values() {
            for (index, serial) in shard.applied.iter().enumerate() {
                check(!shard.applied[..index].contains(serial), "applied twice", serial)?;
                check(
                    self.replies.get(serial) != Some(&State::RolledBack),
                    "applied though reported rolled back",
                    serial,
                )?;
                let recorded = self.synced.committed.contains(serial)
                    || (self.writers[serial].len() == 1 && shard.markers.contains(serial));
                check(recorded, "applied without a durable record", serial)?;
            }
        }
        Ok(())
    }

    /// With no more faults, everything must come to rest, whole.
    pub fn settle(&mut self) -> Checked {
        for shard in self.shards.values_mut() {
            shard.land_delayed();
            if shard.branches.values().any(|branch| *branch == Branch::Hidden) {
                shard.crash();
            }
            shard.up = true;
        }
        while let Some(serial) = self.live.keys().next().cloned() {
            self.step(&serial, 0, None)?;
        }
        for id in self.shards.keys().cloned().collect::<Vec<_>>() {
            for clean in [false, false, true] {
                self.step_upkeep(&id, clean, None)?;
                while self.in_upkeep(&id) {
                    self.step_upkeep(&id, clean, None)?;
                }
            }
            let shard = &self.shards[&id];
            if !(self.is_open(&id)
                && shard.branches.is_empty()
                && shard.markers.is_empty()
                && self.decisions(&id).is_empty())
            {
                return Err(format!("recovery did not finish: {id}"));
            }
        }
        for (serial, writers) in &self.writers {
            let applied = writers.iter().filter(|id| self.shards[*id].applied.contains(serial)).count();
            check(applied == 0 || applied == writers.len(), "applied in part", serial)?;
            check(
                applied == writers.len() || self.replies.get(serial) != Some(&State::Committed),
                "acknowledged but lost",
                serial,
            )?;
        }
        Ok(())
    }

    pub fn show(&mut self) {
        for (id, shard) in &self.shards {
            self.trace.push(format!(
                "{id}: applied {}, prepared {}, markers {}",
                plain(&shard.applied),
                plain(shard.prepared()),
                plain(&shard.markers)
            ));
        }
        self.trace.push(format!(
            "log: decisions {}, committed {}",
            plain(&self.log.decisions),
            plain(&self.log.committed)
        ));
    }
}

pub fn shard_of(effect: &Effect) -> Option<&ShardId> {
    use Effect::*;
    match effect {
        Release(id) | CommitLocally(id) | Prepare(id) | Commit(id) | Rollback(id) | Defer(id) => Some(id),
        SyncDecision | Reply(_) | Forget(_) => None,
    }
}

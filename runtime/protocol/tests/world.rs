//! Runs the real machines one effect at a time, writes a trace, and checks the promises.

use super::groups::GroupRun;
use super::requests::{Key, Request};
use super::sabotage::Sabotage;
use super::shard::{Branch, Fault, Shard};
use crate::ids::{Serial, ShardId};
use crate::protocol::cleanup::{self, Cleanup};
use crate::protocol::commit::{Commit, Effect, Event, Terms, Write};
use crate::protocol::loss::SyncPoint;
use crate::protocol::recovery::{self, Serials, Sweep};
use crate::protocol::{Durability, State};
use std::collections::{BTreeMap, BTreeSet};

/// The error is the promise that was broken.
pub type Checked<T = ()> = Result<T, String>;

#[derive(Clone, Default)]
pub struct Log {
    pub decisions: BTreeSet<(ShardId, Serial)>,
    pub committed: Serials,
    pub rolled_back: Serials,
    pub doubts: Serials,
    pub keys: BTreeSet<Key>,
    pub receipts: BTreeSet<(ShardId, Serial)>,
    pub sync_points: BTreeMap<ShardId, Vec<SyncPoint>>,
    /// The transactions whose own records it has.
    pub records: Serials,
}

impl Log {
    pub fn record(&mut self, serial: &Serial, is_committed: bool, key: Option<&Key>) {
        if is_committed { &mut self.committed } else { &mut self.rolled_back }.insert(serial.clone());
        self.keys.extend(key.filter(|_| is_committed));
    }
}

#[derive(Default)]
pub struct Gate {
    pub swept: bool,
    /// The markers from before the start are in the log. A real gate waits for that too, but only keys depend on it.
    pub harvested: bool,
    pub deferred: Serials,
    /// The database has been replaced since its sweep or clean-up began.
    pub is_upkeep_stale: bool,
    /// The sync point that the sweep or clean-up has taken, and is yet to log.
    pub sync_point: Option<SyncPoint>,
}

pub enum Upkeep {
    Sweep(Sweep, recovery::Effect),
    /// The flag says that no step has failed.
    Cleanup(Cleanup, cleanup::Effect, bool),
}

#[derive(Default)]
pub struct World {
    pub shards: BTreeMap<ShardId, Shard>,
    pub sabotage: Option<Sabotage>,
    pub trace: Vec<String>,
    pub log: Log,
    pub synced: Log,
    pub live: BTreeMap<Serial, (Commit, Vec<Effect>)>,
    pub gates: BTreeMap<ShardId, Gate>,
    pub upkeep: BTreeMap<ShardId, Upkeep>,
    pub writers: BTreeMap<Serial, Vec<ShardId>>,
    /// The first thing that each caller has heard.
    pub replies: BTreeMap<Serial, State>,
    pub keys: BTreeMap<Serial, Key>,
    /// The transactions that log records of their own.
    pub with_records: Serials,
    /// The requests whose keys are being checked.
    pub requests: BTreeMap<Serial, Request>,
    /// The branches of the first request with each key.
    pub first_requests: BTreeMap<Key, Vec<(ShardId, bool)>>,
    pub groups: BTreeMap<u32, GroupRun>,
    /// The members of each group's transaction.
    pub members: BTreeMap<Serial, Vec<Serial>>,
    /// The members whose own statements were refused.
    pub refused: Serials,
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
    pub fn broken(&self, rule: Sabotage) -> bool {
        self.sabotage == Some(rule)
    }

    pub fn shard(&mut self, id: &ShardId) -> &mut Shard {
        self.shards.get_mut(id).unwrap()
    }

    pub fn is_open(&self, id: &ShardId) -> bool {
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

    /// The first of these shards that admits no such branch now.
    pub fn holding_back<'a>(&self, branches: &'a [(ShardId, bool)]) -> Option<&'a ShardId> {
        let is_shut = |(id, writes): &&(ShardId, bool)| {
            !self.is_open(id) || !self.shards[id].up || (*writes && self.writer_is_taken(id))
        };
        branches.iter().find(is_shut).map(|(id, _)| id)
    }

    /// `branches` says of each shard whether it writes. A key must be in `keys` already.
    pub fn begin(
        &mut self,
        serial: Serial,
        branches: Vec<(ShardId, bool)>,
        succeeds: bool,
        has_records: bool,
    ) -> Checked {
        if let Some(id) = self.holding_back(&branches) {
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
        let has_records = has_records && !writers.is_empty();
        self.with_records.extend(has_records.then(|| serial.clone()));
        let is_overlooked = self.broken(Sabotage::RecordsCommittedLocally) && writers.len() == 1;
        let terms = Terms { has_key: self.keys.contains_key(&serial), has_records: has_records && !is_overlooked };
        self.writers.insert(serial.clone(), writers);
        self.live.insert(serial, Commit::start(branches, succeeds, terms));
        Ok(())
    }

    /// Performs a live transaction's next effect, or the `pick`th if those up to it run in parallel.
    pub fn step(&mut self, serial: &Serial, pick: usize, fault: Option<Fault>) -> Checked {
        let effects = &mut self.live.get_mut(serial).unwrap().1;
        let is_call = |effect: &&Effect| shard_of(effect).is_some();
        let effect = effects.remove(pick % effects.iter().take_while(is_call).count().max(1));
        if fault.is_some() && matches!(effect, Effect::SyncDecision | Effect::Defer(_)) {
            self.give_up_on_log(serial)?;
        }
        let event = self.perform(serial, &effect, fault)?;
        let answer = event.as_ref().map(|event| format!(" -> {}", plain(event))).unwrap_or_default();
        self.trace.push(format!("{}: {}{answer}", plain(serial), plain(&effect)));
        let (machine, effects) = self.live.get_mut(serial).unwrap();
        effects.extend(event.into_iter().flat_map(|event| machine.handle(event)));
        if effects.is_empty() {
            self.live.remove(serial);
        }
        self.check_safety()
    }

    /// A write to the log takes so long that the runtime stops expecting it. It may land all the same.
    fn give_up_on_log(&mut self, serial: &Serial) -> Checked {
        let mut effects = self.live.get_mut(serial).unwrap().0.handle(Event::LogGivenUp);
        if self.broken(Sabotage::GivingUpDespiteRecords) {
            effects = vec![Effect::ReplyInDoubt];
        }
        self.trace.push(format!("{}: LogGivenUp -> {effects:?}", plain(serial)));
        effects.iter().try_for_each(|effect| self.perform(serial, effect, None).map(drop))
    }

    fn reply(&mut self, serial: &Serial, state: State) -> Checked {
        self.replies.entry(serial.clone()).or_insert(state);
        check(state != State::InDoubt || !self.with_records.contains(serial), "records were left in doubt", serial)
    }

    /// Says whether a power cut now would leave the outcome known, or listed as a doubt.
    fn is_durable(&self, serial: &Serial, state: State) -> bool {
        let Log { committed, rolled_back, doubts, keys, .. } = &self.synced;
        let has_marker = self.shards.values().any(|shard| shard.markers.contains(serial));
        match (state, self.keys.get(serial)) {
            (State::Committed, Some(key)) => keys.contains(key) || (has_marker && self.writers[serial].len() == 1),
            (State::Committed, None) => committed.contains(serial) || has_marker || self.writers[serial].is_empty(),
            (State::RolledBack, _) => rolled_back.contains(serial),
            _ => [doubts, committed, rolled_back].iter().any(|known| known.contains(serial)),
        }
    }

    fn sync_decision(&mut self, serial: &Serial) {
        self.log.decisions.extend(self.writers[serial].iter().map(|id| (id.clone(), serial.clone())));
        let key = self.keys.get(serial).filter(|_| self.sabotage != Some(Sabotage::KeyLeftOutOfDecision));
        self.log.record(serial, true, key);
        if !self.broken(Sabotage::MembersLeftOutOfDecision) {
            self.record_members(serial);
        }
        let before_records = self.log.clone();
        self.log.records.extend(self.with_records.get(serial).cloned());
        if !self.broken(Sabotage::DecisionNotSynced) {
            self.synced =
                if self.broken(Sabotage::RecordsWrittenAfterDecision) { before_records } else { self.log.clone() };
        }
    }

    pub fn record_members(&mut self, group: &Serial) {
        for member in self.members.get(group).into_iter().flatten() {
            self.log.record(member, true, self.keys.get(member));
        }
    }

    fn record(&mut self, serial: &Serial, state: State, write: Write) {
        match state {
            State::InDoubt => _ = self.log.doubts.insert(serial.clone()),
            _ => self.log.record(serial, state == State::Committed, self.keys.get(serial)),
        }
        if state == State::Committed && self.writers[serial].len() == 1 && !self.with_records.contains(serial) {
            self.add_receipts(serial, &self.writers[serial].clone());
        }
        let is_skipped = self.broken(match state {
            State::InDoubt => Sabotage::DoubtNotSynced,
            State::RolledBack => Sabotage::RollbackNotSynced,
            _ => Sabotage::ReadsKeyNotSynced,
        });
        if write == Write::Synced && !is_skipped {
            self.synced = self.log.clone();
        }
    }

    fn add_receipts(&mut self, serial: &Serial, shards: &[ShardId]) {
        if !self.broken(Sabotage::ReceiptNotLogged) {
            self.log.receipts.extend(shards.iter().map(|id| (id.clone(), serial.clone())));
        }
    }

    fn perform(&mut self, serial: &Serial, effect: &Effect, fault: Option<Fault>) -> Checked<Option<Event>> {
        if let Some(id) = shard_of(effect).filter(|_| !matches!(effect, Effect::Defer(_))) {
            return Ok(match self.shard(id).answer(serial, effect, fault) {
                Some(Event::CommittedLocally(None)) if self.broken(Sabotage::DoubtReportedAsRollback) => {
                    Some(Event::CommittedLocally(Some(false)))
                }
                event => event,
            });
        }
        match effect {
            Effect::SyncDecision => {
                self.sync_decision(serial);
                return Ok(Some(Event::DecisionSynced));
            }
            Effect::Record(state, write) => self.record(serial, *state, *write),
            Effect::Defer(id) => {
                if !self.broken(Sabotage::GateLeftOpen) {
                    self.gates.entry(id.clone()).or_default().deferred.insert(serial.clone());
                }
                self.shard(id).disconnect(serial);
            }
            Effect::Reply(state) => {
                check(self.is_durable(serial, *state), "a reported outcome was not durable", serial)?;
                self.reply(serial, *state)?;
            }
            Effect::ReplyInDoubt if self.broken(Sabotage::GivingUpReportedAsRollback) => {
                self.reply(serial, State::RolledBack)?
            }
            Effect::ReplyInDoubt => self.reply(serial, State::InDoubt)?,
            Effect::Forget(ids) => {
                self.log.decisions.retain(|(id, of)| of != serial || !ids.contains(id));
                self.add_receipts(serial, ids);
            }
            _ => unreachable!(),
        }
        Ok(None)
    }

    /// The runtime dies and starts again. A power cut also undoes the log's unsynced writes.
    pub fn crash(&mut self, power_cut: bool) {
        if power_cut {
            self.log = self.synced.clone();
        }
        self.synced = self.log.clone();
        self.shards.values_mut().for_each(|shard| shard.branches.retain(|_, branch| *branch != Branch::Open));
        self.live.clear();
        self.requests.clear();
        self.groups.clear();
        self.gates.clear();
        self.upkeep.clear();
    }

    pub fn has_taken_effect(&self, serial: &Serial) -> bool {
        self.replies.get(serial) == Some(&State::Committed)
            || self.shards.values().any(|shard| shard.applied.contains(serial))
    }

    pub fn check_safety(&self) -> Checked {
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
                let has_records = self.synced.records.contains(serial) || !self.with_records.contains(serial);
                check(has_records, "applied without its records", serial)?;
                check(!self.refused.contains(serial), "applied though its statement failed", serial)?;
            }
        }
        let mut used = BTreeSet::new();
        for (serial, key) in self.keys.iter().filter(|(serial, _)| self.has_taken_effect(serial)) {
            check(used.insert(key), "a key took effect twice", serial)?;
        }
        Ok(())
    }

    pub fn finish_live(&mut self) -> Checked {
        self.requests.clear();
        loop {
            match (self.live.keys().next().cloned(), self.groups.keys().next().copied()) {
                (Some(serial), _) => self.step(&serial, 0, None)?,
                (None, Some(group)) => self.step_group(group, None)?,
                (None, None) => return Ok(()),
            }
        }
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
        self.finish_live()?;
        for id in self.shards.keys().cloned().collect::<Vec<_>>() {
            self.settle_doubts(&id);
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
            self.check_no_loss(&id)?;
        }
        for (serial, writers) in &self.writers {
            let applied = writers.iter().filter(|id| self.shards[*id].applied.contains(serial)).count();
            check(applied == 0 || applied == writers.len(), "applied in part", serial)?;
            check(
                applied == writers.len() || self.replies.get(serial) != Some(&State::Committed),
                "acknowledged but lost",
                serial,
            )?;
            check(
                applied == writers.len() || !self.log.committed.contains(serial),
                "logged as committed but lost",
                serial,
            )?;
            check(applied > 0 || !self.log.records.contains(serial), "records without their writes", serial)?;
            check(
                applied == 0 || !self.log.rolled_back.contains(serial),
                "applied though logged as rolled back",
                serial,
            )?;
            check(!self.log.doubts.contains(serial), "a doubt was never settled", serial)?;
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
        SyncDecision | Record(..) | Reply(_) | ReplyInDoubt | Forget(_) => None,
    }
}

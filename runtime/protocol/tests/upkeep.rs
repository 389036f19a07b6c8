//! A shard's sweeps and clean-ups, and the settling of its doubts.

use super::sabotage::Sabotage;
use super::shard::{Branch, Fault};
use super::world::{Checked, Upkeep, World, check, plain};
use crate::ids::ShardId;
use crate::protocol::Durability;
use crate::protocol::cleanup::{self, Cleanup};
use crate::protocol::recovery::{self, Serials, Sweep};

impl World {
    pub fn in_upkeep(&self, id: &ShardId) -> bool {
        self.upkeep.contains_key(id)
    }

    /// Performs one effect of the shard's sweep or clean-up, and starts one if none is under way.
    pub fn step_upkeep(&mut self, id: &ShardId, clean: bool, fault: Option<Fault>) -> Checked {
        let durability = self.shards[id].durability;
        if !self.in_upkeep(id) {
            self.gates.entry(id.clone()).or_default().is_upkeep_stale = false;
        }
        let is_stale = self.gates[id].is_upkeep_stale;
        let (sweep, cleanup) = (Sweep::start(durability), Cleanup::start());
        let fresh = if clean { Upkeep::Cleanup(cleanup.0, cleanup.1, true) } else { Upkeep::Sweep(sweep.0, sweep.1) };
        let fault = if self.shards[id].up { fault } else { Some(Fault::LoseRequest) };
        match self.upkeep.remove(id).unwrap_or(fresh) {
            Upkeep::Sweep(_, recovery::Effect::End { settled }) => {
                self.gates.entry(id.clone()).or_default().swept |= settled && !is_stale;
                self.trace
                    .push(format!("sweep {id}: the gate is {}", if self.is_open(id) { "open" } else { "closed" }));
            }
            Upkeep::Cleanup(_, cleanup::Effect::End, is_whole) => {
                self.gates.entry(id.clone()).or_default().harvested |= is_whole && !is_stale
            }
            Upkeep::Sweep(mut machine, effect) => {
                let event = self.recover(id, &effect, fault)?;
                self.trace.push(format!("sweep {id}: {} -> {}", plain(&effect), plain(&event)));
                let next = machine.handle(event);
                self.upkeep.insert(id.clone(), Upkeep::Sweep(machine, next));
            }
            Upkeep::Cleanup(mut machine, effect, is_whole) => {
                let event = self.clean(id, &effect, fault.is_some());
                self.trace.push(format!("clean {id}: {} -> {}", plain(&effect), plain(&event)));
                let is_whole = is_whole && !matches!(event, recovery::Event::Failed);
                let next = machine.handle(event);
                self.upkeep.insert(id.clone(), Upkeep::Cleanup(machine, next, is_whole));
            }
        }
        self.check_safety()
    }

    pub fn decisions(&self, id: &ShardId) -> Serials {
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
                self.log_sync_point(id);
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
                let done = if matches!(effect, Commit(_)) {
                    shard.commit(serial)
                } else {
                    shard.branches.remove(serial).is_some()
                };
                if done && fault.is_none() {
                    shard.replicate();
                }
                done
            }
            FindMarker(serial) => self.shards[id].markers.contains(serial) || self.broken(Sabotage::XaCommitTrusted),
            Sync(_) if self.broken(Sabotage::ForgottenWithoutSyncPoint) => true,
            Sync(serial) => self.take_sync_point(id, &[serial.clone()].into(), fault.is_none()),
            Replay(serial) => {
                // The rows are read from the decision, which its own transaction may have forgotten by now.
                if self.decisions(id).contains(serial) && !self.shards[id].markers.contains(serial) {
                    self.shard(id).apply(serial);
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
            ListMarkers | Sync(_) | DeleteMarkers(_) if fails => return Failed,
            ListMarkers => return Listed(self.shards[id].markers.clone()),
            ListInFlight => return Listed(self.live.keys().cloned().chain(self.waiting_members()).collect()),
            ListDecisions if self.broken(Sabotage::MarkersDeletedDespiteDecision) => return Listed([].into()),
            ListDecisions => return Listed(self.decisions(id)),
            Sync(_) if self.broken(Sabotage::HarvestedBeforeReplicated) => {}
            Sync(serials) => return if self.take_sync_point(id, serials, true) { Done } else { Failed },
            Harvest(serials) => {
                self.log_sync_point(id);
                for serial in serials {
                    self.log.receipts.remove(&(id.clone(), serial.clone()));
                    self.log.committed.insert(serial.clone());
                    self.log.doubts.remove(serial);
                    if !self.broken(Sabotage::KeyNotHarvested) {
                        self.log.keys.extend(self.keys.get(serial));
                    }
                }
                if !self.broken(Sabotage::MarkersDeletedBeforeSync) {
                    self.synced = self.log.clone();
                }
            }
            DeleteMarkers(serials) => {
                let logged =
                    self.synced.sync_points.get(id).and_then(|points| points.last()).map_or(0, |point| point.number);
                self.shard(id).markers.retain(|serial| !serials.contains(serial));
                self.shard(id).logged = logged;
            }
            End => unreachable!(),
        }
        Done
    }

    /// Looks for the marker of each local commit that is in doubt on this shard.
    pub fn settle_doubts(&mut self, id: &ShardId) {
        let doubts = self.log.doubts.iter().filter(|serial| self.writers[*serial][0] == *id && self.shards[id].up);
        for serial in Vec::from_iter(doubts.cloned()) {
            let is_committed = self.shards[id].markers.contains(&serial) || self.log.committed.contains(&serial);
            if !self.broken(Sabotage::DoubtSettledBeforeReplicated) {
                let covered = self.shards[id].markers.get(&serial).cloned().into_iter().collect();
                let point = self.write_sync_point(id, &covered, true);
                self.log.sync_points.entry(id.clone()).or_default().push(point);
            }
            self.log.doubts.remove(&serial);
            self.log.record(&serial, is_committed, self.keys.get(&serial));
            self.synced = self.log.clone();
            self.trace.push(format!("settle {id}: {} committed: {is_committed}", plain(&serial)));
        }
    }
}

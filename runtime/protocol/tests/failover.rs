//! Failovers, sync points, and the search for lost commits.

use super::sabotage::Sabotage;
use super::shard::Copy;
use super::world::{Checked, World, check, plain};
use crate::ids::{Serial, ShardId};
use crate::protocol::Durability;
use crate::protocol::loss::{Effect, Expected, Found, LossCheck, SyncPoint, Verdict};
use crate::protocol::recovery::Serials;

impl World {
    /// Puts an older `copy` in the database's place, or else its synchronous standby.
    pub fn fail_over(&mut self, id: &ShardId, copy: Option<Copy>) {
        self.trace.push(format!("{id}: {}", if copy.is_some() { "goes back to a copy" } else { "fails over" }));
        self.shard(id).replace_with(copy);
        let is_noticed = !self.broken(Sabotage::UpkeepSpansFailover);
        let gate = self.gates.entry(id.clone()).or_default();
        gate.is_upkeep_stale = is_noticed;
        (gate.swept, gate.harvested) = (false, false);
    }

    pub fn write_sync_point(&mut self, id: &ShardId, covered: &Serials, is_answered: bool) -> SyncPoint {
        // The trace's length stands for the clock.
        let (now, shard) = (self.trace.len() as u64, self.shard(id));
        let point = SyncPoint::new(now.max(shard.sync_point + 1), shard.sync_point, Some(covered));
        shard.sync_point = point.number;
        if is_answered {
            shard.replicate();
        }
        point
    }

    /// Says whether the sweep or clean-up may go on.
    pub fn take_sync_point(&mut self, id: &ShardId, covered: &Serials, is_answered: bool) -> bool {
        if self.gates[id].is_upkeep_stale {
            return false;
        }
        let point = self.write_sync_point(id, covered, is_answered);
        self.gates.entry(id.clone()).or_default().sync_point = is_answered.then_some(point);
        is_answered
    }

    pub fn log_sync_point(&mut self, id: &ShardId) {
        let point = self.gates.get_mut(id).and_then(|gate| gate.sync_point.take());
        let point = point.filter(|_| !self.broken(Sabotage::SyncPointNotLogged));
        let points = self.log.sync_points.entry(id.clone()).or_default();
        points.extend(point);
        points.sort_by_key(|point| point.number);
    }

    pub fn look_for_loss(&mut self, id: &ShardId) -> Verdict {
        let shard = &self.shards[id];
        let receipts = self.log.receipts.iter().filter(|(of, _)| of == id).map(|(_, serial)| serial.clone());
        let is_kept = shard.durability != Durability::Redo && !self.broken(Sabotage::MissingBranchTakenForCommitted);
        let commits = receipts.chain(self.decisions(id).into_iter().filter(|_| is_kept)).collect();
        let expected = Expected { commits, sync_points: self.log.sync_points.get(id).cloned().unwrap_or_default() };
        let (sync_point, logged) = (shard.sync_point, shard.logged);
        let found = Found { prepared: shard.prepared(), marked: shard.markers.clone(), sync_point, logged };
        let (mut machine, mut effect) = LossCheck::start();
        loop {
            match effect {
                Effect::Look => effect = machine.handle(&expected, &found),
                Effect::End(verdict) => return verdict,
            }
        }
    }

    pub fn check_no_loss(&mut self, id: &ShardId) -> Checked {
        match self.look_for_loss(id) {
            Verdict::Whole { .. } => Ok(()),
            verdict => Err(format!("a loss was reported where there is none: {id}, {}", plain(verdict))),
        }
    }

    /// The verdict must tell of each commit that the shard has lost, and name no other.
    pub fn check_loss_is_reported(&mut self, id: &ShardId) -> Checked {
        let verdict = self.look_for_loss(id);
        self.trace.push(format!("check {id}: {}", plain(&verdict)));
        let (shard, decided) = (&self.shards[id], self.decisions(id));
        let group_of = |member: &Serial| {
            self.members
                .iter()
                .find(|(group, members)| members.contains(member) && self.log.committed.contains(*group))
                .map(|(group, _)| group)
        };
        let is_lost = |serial: &&Serial| {
            let branch = group_of(serial).unwrap_or(serial);
            let will_be_replayed = shard.durability == Durability::Redo && decided.contains(branch);
            let is_there = shard.applied.contains(serial) || shard.prepared().contains(branch) || will_be_replayed;
            self.writers[*serial].contains(id) && !is_there
        };
        let lost = Serials::from_iter(self.log.committed.iter().filter(is_lost).cloned());
        match verdict {
            Verdict::Lost(missing) => missing
                .commits
                .iter()
                .try_for_each(|serial| check(lost.contains(serial), "named though not lost", serial)),
            Verdict::Whole { .. } => {
                lost.first().map_or(Ok(()), |serial| check(false, "a loss went unnoticed", serial))
            }
            Verdict::LogIsOld => Err("the log was blamed".into()),
        }
    }
}

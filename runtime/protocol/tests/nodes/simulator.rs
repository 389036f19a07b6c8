//! Random interleavings of the nodes' work, deaths and expulsions.

use super::{Sabotage, World};
use crate::ids::ShardId;
use crate::protocol::Durability;
use crate::protocol::tests::runs::{Run, assert_all_hold, assert_caught};
use crate::protocol::tests::shard::{Fault, Shard};
use crate::protocol::tests::world::Checked;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

const STEPS: u32 = 900;

impl World {
    fn simulate(&mut self, seed: u64) -> Checked {
        let random = &mut StdRng::seed_from_u64(seed);
        for id in ["a", "b"] {
            self.shards.insert(
                id.parse().unwrap(),
                Shard::new(*[Durability::Native, Durability::Marked].choose(random).unwrap()),
            );
        }
        let fault_rate = random.random_range(0.0..0.15);
        for step in 1..=STEPS {
            while self.nodes.keys().filter(|id| self.members.present.contains(id)).count() < 3 {
                self.join();
            }
            let (id, shard) =
                (*self.nodes.keys().choose(random).unwrap(), self.shards.keys().choose(random).unwrap().clone());
            let fault = [Fault::Refuse, Fault::LoseRequest, Fault::LoseAnswer, Fault::Delay]
                .choose(random)
                .copied()
                .filter(|_| random.random_bool(fault_rate));
            match random.random_range(0..400) {
                0..40 => self.admit(id),
                40..80 => {
                    let branch =
                        |shard: &ShardId| random.random_bool(0.8).then(|| (shard.clone(), random.random_bool(0.8)));
                    let branches = self.shards.keys().filter_map(branch).collect();
                    self.begin(id, step, branches)?;
                }
                80..190 => {
                    if let Some(serial) = self.nodes[&id].live.keys().choose(random).cloned() {
                        self.step(&serial, fault)?;
                    }
                }
                190..380 => self.step_upkeep(id, &shard, random.random_bool(0.2), fault)?,
                380 => self.kill(id),
                381..383 => {
                    _ = self.members.present.remove(&self.members.present.iter().copied().choose(random).unwrap())
                }
                383 => self.shard(&shard).crash(),
                384..387 => self.shard(&shard).land_delayed(),
                _ => self.shard(&shard).up = true,
            }
        }
        self.settle()
    }
}

fn run(sabotage: Option<Sabotage>, seed: u64) -> Run {
    let mut world = World { sabotage, ..World::default() };
    (world.simulate(seed), world.trace)
}

#[test]
fn every_promise_holds_while_nodes_die_and_are_expelled() {
    let steps = [
        "Reply(Committed)",
        "Reply(InDoubt)",
        "Defer(",
        "refuses SyncDecision",
        "sweeps a: Commit(",
        "sweeps a: Rollback(",
    ];
    assert_all_hold(&steps, |seed| run(None, seed));
}

#[test]
fn a_broken_rule_is_caught() {
    for (sabotage, promise) in [
        (Sabotage::LogTakesAnyNodesWrite, "applied in part"),
        (Sabotage::RecoveryIgnoresOtherMembers, "recovery touched a live branch"),
        (Sabotage::ShardsNotFenced, "a departed node committed"),
        (Sabotage::GatesStayOpenAtDeparture, "a departed node committed"),
        (Sabotage::DeferralKeptToItself, "a read missed an acknowledged write"),
        (Sabotage::RequestsDoNotCatchUp, "a read missed an acknowledged write"),
    ] {
        assert_caught(sabotage, promise, |seed| run(Some(sabotage), seed));
    }
}

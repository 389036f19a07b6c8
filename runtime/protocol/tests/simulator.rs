//! Random interleavings of transactions, sweeps, clean-ups and faults. Each run follows from one number.

use super::runs::{Run, assert_all_hold, assert_caught};
use super::shard::{Fault, Shard};
use super::world::{Checked, Sabotage, World, serial};
use crate::protocol::Durability;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

const STEPS: u32 = 400;

fn simulate(world: &mut World, seed: u64) -> Checked {
    let random = &mut StdRng::seed_from_u64(seed);
    for id in ["a", "b", "c"] {
        let durability = [Durability::Native, Durability::Marked, Durability::Redo].choose(random).unwrap();
        world.shards.insert(id.parse().unwrap(), Shard::new(*durability));
    }
    let fault_rate = random.random_range(0.0..0.25);
    for step in 1..=STEPS {
        let id = world.shards.keys().choose(random).unwrap().clone();
        let faults = [Fault::Refuse, Fault::LoseRequest, Fault::LoseAnswer, Fault::Delay, Fault::Swallow];
        let fault = faults.choose(random).copied().filter(|_| random.random_bool(fault_rate));
        match random.random_range(0..200) {
            0..25 => {
                let branch =
                    |id: &crate::ids::ShardId| random.random_bool(0.7).then(|| (id.clone(), random.random_bool(0.8)));
                let branches = world.shards.keys().filter_map(branch).collect();
                world.begin(serial(step), branches, random.random_bool(0.9))?;
            }
            25..95 => {
                if let Some(serial) = world.live.keys().choose(random).cloned() {
                    world.step(&serial, random.random_range(0..6), fault)?;
                }
            }
            95..188 => world.step_upkeep(&id, random.random_bool(0.4), fault)?,
            188 => world.crash(random.random()),
            189 => world.shards.get_mut(&id).unwrap().crash(),
            190..193 => world.shards.get_mut(&id).unwrap().land_delayed(),
            _ => world.shards.get_mut(&id).unwrap().up = true,
        }
    }
    world.settle()
}

fn run(sabotage: Option<Sabotage>, seed: u64) -> Run {
    let mut world = World::default();
    world.sabotage = sabotage;
    (simulate(&mut world, seed), world.trace)
}

#[test]
fn every_promise_holds_under_random_faults() {
    let steps = ["Reply(Committed)", "Reply(RolledBack)", "Reply(InDoubt)", "Defer(", "Replay(", "FindMarker("];
    assert_all_hold(&steps, |seed| run(None, seed));
}

#[test]
fn a_broken_rule_is_caught() {
    for (sabotage, promise) in [
        (Sabotage::DecisionNotSynced, "applied without a durable record"),
        (Sabotage::RecoveryIgnoresLiveTransactions, "recovery touched a live branch"),
        (Sabotage::XaCommitTrusted, "a read missed an acknowledged write"),
        (Sabotage::GateLeftOpen, "a write overtook a replay"),
        (Sabotage::DoubtReportedAsRollback, "applied though reported rolled back"),
        (Sabotage::MarkersDeletedDespiteDecision, "applied twice"),
        (Sabotage::MarkersDeletedBeforeSync, "applied twice"),
    ] {
        assert_caught(sabotage, promise, |seed| run(Some(sabotage), seed));
    }
}

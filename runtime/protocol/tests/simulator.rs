//! Random interleavings of transactions, sweeps, clean-ups and faults. Each run follows from one number.

use super::runs::{Run, assert_all_hold, assert_caught};
use super::sabotage::Sabotage;
use super::shard::{Fault, Shard};
use super::world::{Checked, World, serial};
use crate::protocol::Durability;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

const STEPS: u32 = 400;

/// What the callers of a run send.
#[derive(Clone, Copy, PartialEq)]
enum Load {
    /// Transactions, some of them with records of their own.
    Plain,
    /// Also requests with keys, their resends, and commit groups.
    Keyed,
}

/// Starts or continues a request or a group.
fn step_keyed(world: &mut World, step: u32, fault: Option<Fault>, random: &mut StdRng) -> Checked {
    let mut shards = Vec::from_iter(world.shards.keys().filter(|_| random.random_bool(0.4)).cloned());
    match random.random_range(0..100) {
        0..20 => {
            let recent = world.first_requests.keys().rev().take(4).choose(random).copied();
            // A client that was left in doubt is the likeliest to resend.
            let doubted = world.log.doubts.iter().filter_map(|serial| world.keys.get(serial)).choose(random).copied();
            let key = doubted.or(recent).filter(|_| random.random_bool(0.7)).unwrap_or(100 * (STEPS + step));
            world.send(serial(step), key, shards.into_iter().map(|id| (id, random.random_bool(0.8))).collect());
        }
        20..23 => {
            shards.extend(world.shards.keys().choose(random).filter(|_| shards.is_empty()).cloned());
            world.form_group(STEPS + step, random.random_range(2..5), shards);
        }
        23..45 => {
            return world.groups.keys().choose(random).copied().map_or(Ok(()), |group| world.step_group(group, fault));
        }
        45 => world.settle_doubts(&world.shards.keys().choose(random).unwrap().clone()),
        _ => {
            let request = world.requests.keys().choose(random).cloned();
            let Some(request) = request else { return Ok(()) };
            let fault = if world.requests[&request].is_sweeping() {
                random.random_bool(0.6).then_some(Fault::Refuse)
            } else {
                fault.filter(|_| random.random_bool(0.3))
            };
            return world.step_request(&request, fault);
        }
    }
    Ok(())
}

/// What happens to the databases, besides crashes.
#[derive(Clone, Copy, PartialEq)]
enum Replacement {
    Never,
    /// Now and then, a synchronous standby is promoted.
    ByStandby,
    /// At the end, one shard goes back to an earlier moment. The runtime does not crash, which could lose a receipt.
    ByOlderCopy,
}

fn simulate(world: &mut World, load: Load, replacement: Replacement, seed: u64) -> Checked {
    let random = &mut StdRng::seed_from_u64(seed);
    for id in ["a", "b", "c"] {
        let durability = [Durability::Native, Durability::Marked, Durability::Redo].choose(random).unwrap();
        world.shards.insert(id.parse().unwrap(), Shard::new(*durability));
    }
    let fault_rate = random.random_range(0.0..0.25);
    let (copied_at, mut copy) = (STEPS - (seed % 250) as u32, None);
    for step in 1..=STEPS {
        let id = world.shards.keys().choose(random).unwrap().clone();
        if replacement == Replacement::ByOlderCopy && step == copied_at {
            copy = Some((id.clone(), world.shards[&id].copy()));
        }
        if replacement == Replacement::ByStandby
            && world.shards[&id].durability != Durability::Redo
            && random.random_bool(0.04)
        {
            world.fail_over(&id, None);
        }
        let faults = [Fault::Refuse, Fault::LoseRequest, Fault::LoseAnswer, Fault::Delay, Fault::Swallow];
        let fault = faults.choose(random).copied().filter(|_| random.random_bool(fault_rate));
        if load == Load::Keyed {
            step_keyed(world, step, fault, random)?;
        }
        match random.random_range(0..200) {
            0..25 if load == Load::Plain => {
                let branch =
                    |id: &crate::ids::ShardId| random.random_bool(0.7).then(|| (id.clone(), random.random_bool(0.8)));
                let branches = world.shards.keys().filter_map(branch).collect();
                world.begin(serial(step), branches, random.random_bool(0.9), random.random_bool(0.2))?;
            }
            0..95 => {
                if let Some(serial) = world.live.keys().choose(random).cloned() {
                    world.step(&serial, random.random_range(0..6), fault)?;
                }
            }
            95..188 => world.step_upkeep(&id, random.random_bool(0.4), fault)?,
            188 if replacement == Replacement::ByOlderCopy => {}
            188 => world.crash(random.random()),
            189 => world.shards.get_mut(&id).unwrap().crash(),
            190..193 => world.shards.get_mut(&id).unwrap().land_delayed(),
            _ => world.shards.get_mut(&id).unwrap().up = true,
        }
    }
    let Some((id, copy)) = copy else { return world.settle() };
    world.finish_live()?;
    world.fail_over(&id, Some(copy));
    world.check_loss_is_reported(&id)
}

fn run(sabotage: Option<Sabotage>, load: Load, seed: u64) -> Run {
    run_with(sabotage, load, Replacement::Never, seed)
}

fn run_with(sabotage: Option<Sabotage>, load: Load, replacement: Replacement, seed: u64) -> Run {
    let mut world = World { sabotage, ..World::default() };
    (simulate(&mut world, load, replacement, seed), world.trace)
}

#[test]
fn every_promise_holds_under_random_faults() {
    let steps = [
        "Reply(Committed)",
        "Reply(RolledBack)",
        "Reply(InDoubt)",
        "Defer(",
        "Replay(",
        "FindMarker(",
        "[ReplyInDoubt]",
        "LogGivenUp -> []",
    ];
    assert_all_hold(&steps, |seed| run(None, Load::Plain, seed));
}

#[test]
fn every_promise_holds_for_keys_and_groups_under_random_faults() {
    let of_keys = ["replays key", "is locked", "Sweep(", "RefuseInDoubt(", "ReadLog -> Found(true)"];
    let of_groups = [", Committed)", ", InDoubt)", "Tell({0}, RunAlone)", "RecordMembers", "-> LogGivenUp"];
    assert_all_hold(&[of_keys, of_groups].concat(), |seed| run(None, Load::Keyed, seed));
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
        (Sabotage::RollbackNotSynced, "a reported outcome was not durable"),
        (Sabotage::DoubtNotSynced, "a reported outcome was not durable"),
        (Sabotage::RecordsCommittedLocally, "applied without its records"),
        (Sabotage::RecordsWrittenAfterDecision, "applied without its records"),
        (Sabotage::GivingUpReportedAsRollback, "applied though reported rolled back"),
        (Sabotage::GivingUpDespiteRecords, "records were left in doubt"),
    ] {
        assert_caught(sabotage, promise, |seed| run(Some(sabotage), Load::Plain, seed));
    }
}

#[test]
fn a_broken_rule_of_keys_or_groups_is_caught() {
    for (sabotage, promise) in [
        (Sabotage::KeyNotLocked, "a key took effect twice"),
        (Sabotage::KeyIgnoresDoubts, "a key took effect twice"),
        (Sabotage::KeyNotLookedUpAgain, "a key took effect twice"),
        (Sabotage::KeyNotHarvested, "a key took effect twice"),
        (Sabotage::KeyLeftOutOfDecision, "a reported outcome was not durable"),
        (Sabotage::ReadsKeyNotSynced, "a reported outcome was not durable"),
        (Sabotage::FailedKeyCheckReportedAsRollback, "a committed key was reported as rolled back"),
        (Sabotage::GroupCommitsDespiteFailure, "applied though its statement failed"),
        (Sabotage::GroupsDoubtTakenForRollback, "applied twice"),
        (Sabotage::MembersLeftOutOfDecision, "applied without a durable record"),
        (Sabotage::MembersWithoutMarkers, "applied without a durable record"),
        (Sabotage::MembersToldBeforeCommit, "acknowledged but lost"),
        (Sabotage::MembersToldBeforeRecord, "a key took effect twice"),
    ] {
        assert_caught(sabotage, promise, |seed| run(Some(sabotage), Load::Keyed, seed));
    }
}

/// Half of the runs have keys and groups.
fn load_of(seed: u64) -> Load {
    if seed.is_multiple_of(2) { Load::Plain } else { Load::Keyed }
}

#[test]
fn every_promise_holds_through_promotions_of_synchronous_standbys() {
    let steps = ["fails over", "Sync(", "Reply(InDoubt)", "replays key"];
    assert_all_hold(&steps, |seed| run_with(None, load_of(seed), Replacement::ByStandby, seed));
}

#[test]
fn each_loss_of_commits_is_reported() {
    let steps = ["Whole {", "since: None", "since: Some("];
    assert_all_hold(&steps, |seed| run_with(None, load_of(seed), Replacement::ByOlderCopy, seed));
}

#[test]
fn a_broken_rule_of_failover_is_caught() {
    use Replacement::*;
    for (sabotage, replacement, promise) in [
        (Sabotage::ForgottenWithoutSyncPoint, ByOlderCopy, "a loss went unnoticed"),
        (Sabotage::HarvestedBeforeReplicated, ByStandby, "logged as committed but lost"),
        (Sabotage::DoubtSettledBeforeReplicated, ByStandby, "logged as committed but lost"),
        (Sabotage::UpkeepSpansFailover, ByStandby, "logged as committed but lost"),
        (Sabotage::ReceiptNotLogged, ByOlderCopy, "a loss went unnoticed"),
        (Sabotage::SyncPointNotLogged, ByOlderCopy, "a loss went unnoticed"),
        (Sabotage::MissingBranchTakenForCommitted, ByOlderCopy, "a loss went unnoticed"),
    ] {
        assert_caught(sabotage, promise, |seed| run_with(Some(sabotage), load_of(seed), replacement, seed));
    }
}

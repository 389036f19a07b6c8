//! Commits and readers, interleaved at random, one shard at a time.

use crate::ids::ShardId;
use crate::protocol::barrier::{Barrier, Party, Ticket};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet};

type Commits = BTreeSet<Ticket>;

struct Actor {
    party: Party,
    ticket: Ticket,
    left: Vec<ShardId>,
    snapshots: BTreeMap<ShardId, Commits>,
}

/// Gives the number of snapshots that were checked, or says how one was torn.
fn simulate(seed: u64, obeys: fn(Party, usize) -> bool) -> Result<usize, String> {
    let (mut random, mut barrier) = (StdRng::seed_from_u64(seed), Barrier::default());
    let all: [ShardId; 3] = ["a", "b", "c"].map(|id| id.parse().unwrap());
    let mut visible: BTreeMap<_, _> = all.iter().map(|shard| (shard.clone(), Commits::new())).collect();
    // Each commit's shards, and all that showed anywhere when it was ready: it may depend on any of that.
    let mut commits = BTreeMap::<Ticket, (Vec<ShardId>, Commits)>::new();
    let (mut actors, mut checked) = (Vec::<Actor>::new(), 0);
    for step in 0..2000 {
        if step < 200 && actors.len() < 6 && random.random_bool(0.4) {
            let party = if random.random_bool(0.3) { Party::Reader } else { Party::Commit };
            let set = random.random_range(1..8);
            let left: Vec<_> = (0..3).filter(|bit| set >> bit & 1 == 1).map(|bit| all[bit].clone()).collect();
            let ticket = barrier.enter(party, if obeys(party, left.len()) { left.clone() } else { Vec::new() });
            commits.insert(ticket, (left.clone(), visible.values().flatten().copied().collect()));
            actors.push(Actor { party, ticket, left, snapshots: BTreeMap::new() });
        }
        let index = random.random_range(0..6);
        let Some(actor) = actors.get_mut(index).filter(|actor| barrier.may_go(actor.ticket)) else { continue };
        match (actor.left.pop(), actor.party) {
            (Some(shard), Party::Commit) => drop(visible.get_mut(&shard).unwrap().insert(actor.ticket)),
            (Some(shard), Party::Reader) => drop(actor.snapshots.insert(shard.clone(), visible[&shard].clone())),
            (None, _) => {
                let Actor { ticket, snapshots, .. } = actors.swap_remove(index);
                barrier.leave(ticket);
                checked += usize::from(snapshots.len() > 1);
                let seen: Commits = snapshots.values().flatten().copied().collect();
                for needed in seen.iter().flat_map(|seen| commits[seen].1.iter().chain([seen])) {
                    let lacks = |shard| snapshots.get(shard).is_some_and(|snapshot| !snapshot.contains(needed));
                    if snapshots.len() > 1 && commits[needed].0.iter().any(lacks) {
                        return Err(format!("seed {seed}: {ticket:?} lacks {needed:?}"));
                    }
                }
            }
        }
    }
    assert!(actors.is_empty(), "seed {seed}: somebody never got through");
    Ok(checked)
}

#[test]
fn every_snapshot_holds_whole_commits_and_all_that_they_depend_on() {
    assert!((0..200).map(|seed| simulate(seed, |_, _| true).unwrap()).sum::<usize>() > 500);
}

#[test]
fn snapshots_tear_if_commits_on_one_shard_skip_the_barrier() {
    assert!((0..200).any(|seed| simulate(seed, |party, shards| party == Party::Reader || shards > 1).is_err()));
}

#[test]
fn a_waiting_commit_goes_before_the_next_reader() {
    let (mut barrier, shards) = (Barrier::default(), || vec!["a".parse().unwrap(), "b".parse().unwrap()]);
    let [first, commit, second] =
        [Party::Reader, Party::Commit, Party::Reader].map(|party| barrier.enter(party, shards()));
    assert_eq!([first, commit, second].map(|ticket| barrier.may_go(ticket)), [true, false, false]);
    barrier.leave(first);
    let later = barrier.enter(Party::Commit, shards());
    assert_eq!([commit, second, later].map(|ticket| barrier.may_go(ticket)), [true, false, false]);
    barrier.leave(commit);
    assert_eq!([second, later].map(|ticket| barrier.may_go(ticket)), [true, false]);
}

//! Finds moments at which snapshots of several shards make one *consistent snapshot*.
//!
//! Every commit passes the barrier before it shows on its first shard, and leaves when it shows on all. A reader that
//! has passed holds back new commits on its shards. It waits until those on several shards have left, opens its
//! snapshots, and leaves too. Its statements run afterwards.
//!
//! A commit on one shard is held back, since it may depend on an earlier one that another snapshot has missed. But
//! nobody waits for it to leave: it is whole in any snapshot, and what depends on it is held back in turn. So it may
//! wait for a row lock, or be in doubt, without holding up a reader.
//!
//! Commits and readers take turns in batches, so neither starves.

use crate::ids::ShardId;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Party {
    Commit,
    Reader,
}

/// A place in the barrier's queue. Later tickets are higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

type Group = BTreeMap<Ticket, Vec<ShardId>>;

#[derive(Default)]
struct Side {
    passed: Group,
    waiting: Group,
}

#[derive(Default)]
pub struct Barrier {
    last: Ticket,
    commits: Side,
    readers: Side,
    /// For each shard, the commits that have ever passed.
    counts: BTreeMap<ShardId, u64>,
}

fn overlap(ours: &[ShardId], theirs: &[ShardId]) -> bool {
    ours.iter().any(|shard| theirs.contains(shard))
}

fn meets(group: &Group, shards: &[ShardId]) -> bool {
    group.values().any(|theirs| overlap(shards, theirs))
}

impl Barrier {
    pub fn enter(&mut self, party: Party, shards: Vec<ShardId>) -> Ticket {
        self.last.0 += 1;
        let side = if party == Party::Commit { &mut self.commits } else { &mut self.readers };
        side.waiting.insert(self.last, shards);
        self.advance();
        self.last
    }

    pub fn leave(&mut self, ticket: Ticket) {
        for side in [&mut self.commits, &mut self.readers] {
            side.passed.remove(&ticket);
            side.waiting.remove(&ticket);
        }
        self.advance();
    }

    fn advance(&mut self) {
        let Self { commits, readers, counts, .. } = self;
        for (ticket, shards) in commits.waiting.extract_if(.., |_, shards| !meets(&readers.passed, shards)) {
            shards.iter().for_each(|shard| *counts.entry(shard.clone()).or_default() += 1);
            commits.passed.insert(ticket, shards);
        }
        readers.passed.extend(readers.waiting.extract_if(.., |_, shards| !meets(&commits.waiting, shards)));
    }

    /// The commits that may show on one of `shards` and not yet on another shard.
    pub fn half_applied(&self, shards: &[ShardId]) -> impl Iterator<Item = Ticket> {
        let spread = self.commits.passed.iter().filter(move |(_, theirs)| theirs.len() > 1 && overlap(shards, theirs));
        spread.map(|(ticket, _)| *ticket)
    }

    /// Whether a commit may be sent, or a reader may open its snapshots.
    pub fn may_go(&self, ticket: Ticket) -> bool {
        self.commits.passed.contains_key(&ticket)
            || self.readers.passed.get(&ticket).is_some_and(|shards| self.half_applied(shards).next().is_none())
    }

    /// Gives a shard's commit count, or `None` while a commit is under way. The same number twice means that nothing
    /// was committed on the shard in between.
    pub fn version(&self, shard: &ShardId) -> Option<u64> {
        let is_quiet = !meets(&self.commits.passed, std::slice::from_ref(shard));
        is_quiet.then(|| self.counts.get(shard).copied().unwrap_or_default())
    }
}

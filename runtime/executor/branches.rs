//! A transaction's open branches, and the shards that some work needs.

use crate::ids::ShardId;
use crate::routing::Placed;
use crate::shards::{Branch, Shard};
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct OpenBranch {
    pub branch: Branch,
    pub writes: bool,
    /// The branch has returned rows.
    pub has_shown: bool,
    /// A statement of the caller's has been sent to it.
    pub has_run: bool,
    /// It could write, and has run statements whose text shows no write. The engine must say whether they did.
    pub is_watched: bool,
    /// The branch only reads, and no statement will follow the next ones, so its end may be sent in the same batch.
    pub is_last_use: bool,
    pub snapshot: AtSnapshot,
    /// The tables from which it has moved rows away.
    pub moved: Vec<Arc<Placed>>,
}

impl OpenBranch {
    pub fn new(branch: Branch, writes: bool) -> Self {
        let snapshot = AtSnapshot::Version(None);
        Self {
            branch,
            writes,
            has_shown: false,
            has_run: false,
            is_watched: false,
            is_last_use: false,
            snapshot,
            moved: Vec::new(),
        }
    }
}

/// How to tell whether a shard is still as the transaction's snapshot saw it.
#[derive(Clone, Copy)]
pub enum AtSnapshot {
    /// There is no version if a commit was under way, or if no snapshot was taken.
    Version(Option<u64>),
    /// The branch has kept all other writers out.
    Alone,
}

/// These are kept outside the futures that open them, so that a timeout can still roll them back.
pub type Branches = BTreeMap<ShardId, OpenBranch>;

/// Each shard that some work reaches, with whether it may write there.
#[derive(Default)]
pub struct Needed(pub BTreeMap<ShardId, (Arc<Shard>, bool)>);

impl Needed {
    pub fn of<'a>(shards: impl IntoIterator<Item = &'a Arc<Shard>>, writes: bool) -> Self {
        Self(shards.into_iter().map(|shard| (shard.id.clone(), (shard.clone(), writes))).collect())
    }

    pub fn add(&mut self, shard: &Arc<Shard>, writes: bool) {
        self.0.entry(shard.id.clone()).or_insert_with(|| (shard.clone(), false)).1 |= writes;
    }

    pub fn writes(&self, shard: &ShardId) -> bool {
        self.0.get(shard).is_some_and(|(_, writes)| *writes)
    }
}

/// Runs `work` on the branches' own connections, which alone see the schema that their transaction has changed.
pub async fn lending<T>(branches: &mut Branches, work: impl Future<Output = T>) -> T {
    let leases = branches.iter_mut().filter_map(|(id, open)| Some((id.clone(), open.branch.lend()?))).collect();
    let (done, leases) = crate::shards::lend(leases, Box::pin(work)).await;
    for (id, lease) in leases {
        branches.entry(id).and_modify(|open| open.branch.take_back(lease));
    }
    done
}

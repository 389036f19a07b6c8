//! What passes between a commit group's leader and its members.

use crate::error::Result;
use crate::executor::Step;
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::Batch;
use crate::shards::Marker;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// Work with less time than this must not spend it on a group.
pub const MIN_TIME_TO_SHARE: Duration = Duration::from_secs(5);
/// The name in the id of a group of one-shot transactions. Clients may match on it, so it stays as it was released.
pub const GROUP_NAME: &str = "convoy";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupKind {
    SagaSteps,
    OneShots,
}

/// A transaction that would share its commit.
pub struct Candidate {
    pub kind: GroupKind,
    pub steps: Arc<[Step]>,
    /// The marker is set if the transaction would commit locally when run alone.
    pub marker: Option<Marker>,
    /// The most members that a group may have if this one comes first.
    pub group_size: usize,
    /// The transaction must have prepared by this time.
    pub deadline: Option<Instant>,
}

/// What a member adds to its group's commit.
pub struct Contribution {
    pub records: Batch,
    /// The reply to store in the marker that holds the member's idempotency key.
    pub reply: Option<(Digest, Vec<u8>)>,
}

/// `None` means that none of the member's work has taken effect. Otherwise the group has committed and left these
/// shards to recovery, or it is in doubt.
pub type GroupOutcome = Option<Result<Vec<ShardId>>>;

/// A member's part in a group whose statements have all run. Dropping it rolls the group back.
pub struct Membership {
    pub group: TransactionId,
    pub shards: Vec<ShardId>,
    /// The group commits locally, with a marker for each member.
    pub is_local: bool,
    pub contribution: oneshot::Sender<Contribution>,
    pub outcome: oneshot::Receiver<GroupOutcome>,
}

impl Membership {
    /// This must not be cancelled.
    pub async fn contribute(self, contribution: Contribution) -> GroupOutcome {
        let _ = self.contribution.send(contribution);
        self.outcome.await.expect("a group tells each member its outcome")
    }
}

/// The shards of statements that do the same in a group as alone, if they write on each.
pub fn shards_to_share(steps: &[Step]) -> Option<BTreeSet<ShardId>> {
    let mut writes = BTreeMap::<_, bool>::new();
    for step @ Step { plan, .. } in steps {
        if plan.searches_several() || plan.targets.is_empty() || !plan.can_share || step.runs_by_itself() {
            return None;
        }
        for target in &plan.targets {
            target.query.tables.iter().all(|table| table.can_share).then_some(())?;
            *writes.entry(&target.shard.id).or_default() |= plan.may_write;
        }
    }
    (!writes.is_empty() && writes.values().all(|writes| *writes)).then(|| writes.into_keys().cloned().collect())
}

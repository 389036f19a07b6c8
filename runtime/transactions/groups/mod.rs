//! The queues in which commit groups form, by the rules of [`crate::protocol::group_commit`].

mod member;
mod queue;

pub use member::{
    Candidate, Contribution, GROUP_NAME, GroupKind, GroupOutcome, MIN_TIME_TO_SHARE, Membership, shards_to_share,
};
pub use queue::{Admitted, GroupQueues, Slot, Waiting};

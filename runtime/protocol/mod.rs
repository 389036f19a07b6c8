//! Presumed-abort two-phase commit, as state machines with no I/O, clock or randomness.
//!
//! Each machine takes events and returns effects. The server and the simulator drive the same
//! code, so a trace shows every ordering that safety depends on. `tests/scripts` holds such traces.
//!
//! A *branch* is one transaction's work on one shard. [`commit`] ends a transaction's branches:
//!
//! - Branches that only read are released.
//! - One writing branch commits locally. If the answer is lost, the outcome is *in doubt*. What logs
//!   more with its decision (a saga's step, a batch of an import) has both phases even so.
//! - Several writing branches prepare. When all have voted yes, the *decision* is synced to the
//!   log, and from then on the transaction is committed whatever happens. Each branch commits,
//!   and its part of the decision is forgotten. An abort is never logged before acting on it: a
//!   prepared branch with no decision and no live transaction is rolled back.
//! - An outcome is synced to the log before the caller hears it, unless a marker or the decision
//!   already proves it, or it is that of a read without an idempotency key.
//!
//! A *marker* is a row that a branch inserts into its shard, so it is visible exactly when the
//! branch has committed. Markers settle what a database cannot tell: whether a local commit
//! happened, whether a decided branch took effect, and whether SQLite rows must be replayed.
//!
//! A shard's *gate* admits new branches. It is closed from start-up until the first sweep, and
//! again after a restart or failover of its database, and while a decided branch is unfinished, so that nobody reads or overwrites the state before it.
//!
//! [`recovery`] is one sweep of one shard, safe beside live traffic. [`cleanup`] deletes markers
//! once the log knows all that they prove. [`loss`] precedes each sweep, and finds what the database
//! has lost. For one shard, these never run at the same time.
//!
//! [`barrier`] keeps readers from seeing half a commit, and [`deadlock`] breaks cycles of waits.
//! [`idempotency`] applies a resent request once, and [`group_commit`] lets transactions share a commit.
//! All these, [`saga`], [`relay`] and [`membership`] (for several coordinators) have their own module comments.

mod backoff;
pub mod barrier;
pub mod cleanup;
pub mod commit;
pub mod deadlock;
pub mod group_commit;
pub mod idempotency;
pub mod loss;
pub mod membership;
pub mod recovery;
pub mod relay;
pub mod saga;
mod spans;
#[cfg(test)]
mod tests;

pub use crate::engine::Durability;
pub use backoff::{Backoff, Millis};
pub use spans::Spans;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TransactionState")]
pub enum State {
    Active,
    /// A statement of an interactive transaction has failed, and a savepoint can still save it.
    Failed,
    Preparing,
    /// Every branch has voted yes, and the decision is on its way to disk.
    Prepared,
    Committing,
    Committed,
    RollingBack,
    RolledBack,
    InDoubt,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Vote {
    /// The vote has not been cast yet, or was never asked for.
    Pending,
    Prepared,
    Abort,
    ReadOnly,
}

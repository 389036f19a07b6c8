//! All that makes one kind of transaction differ from another.

use crate::engine::Isolation;
use crate::envelope::{Origin, Trace};
use crate::ids::Digest;
use crate::shards::Rank;

#[derive(Clone)]
pub struct Settings {
    /// The name becomes part of the transaction's id.
    pub name: Option<String>,
    /// Without a level, each branch has its database's default.
    pub isolation: Option<Isolation>,
    pub read_only: bool,
    /// The rank decides who loses a deadlock. All attempts of one request have the same rank.
    pub rank: Rank,
    /// The trace that its events belong to.
    pub trace: Option<Trace>,
    /// What causes its events, if that is not a request of its own.
    pub origin: Option<Origin>,
    /// The idempotency key, which the caller has locked.
    pub key: Option<Digest>,
    /// The transaction commits together with records in the log. It then has both phases even on one shard, never ends
    /// in doubt, and reads a shard through the same branch that may write there later.
    pub has_records: bool,
    /// The most transactions that may share this one's commit. Above 1, the transaction takes only one list of
    /// statements.
    pub group_size: usize,
    /// Its caller runs it again after an operator's abort, so the abort's error is retryable.
    pub is_retried: bool,
    /// A client holds the transaction's id, so it leaves a history even if it writes nothing.
    pub is_named_to_client: bool,
    /// The transaction is counted in the metrics.
    pub is_counted: bool,
}

/// The default is a client's transaction.
impl Default for Settings {
    fn default() -> Self {
        Self {
            name: None,
            isolation: None,
            read_only: false,
            rank: Rank::next(),
            trace: None,
            origin: None,
            key: None,
            has_records: false,
            group_size: 1,
            is_retried: false,
            is_named_to_client: true,
            is_counted: true,
        }
    }
}

impl Settings {
    /// The settings for the runtime's own work, which logs its progress with the commit.
    pub fn own_work(name: &str) -> Self {
        Self {
            name: Some(name.into()),
            has_records: true,
            is_retried: true,
            is_named_to_client: false,
            ..Self::default()
        }
    }
}

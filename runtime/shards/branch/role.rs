//! The part that a branch plays in its transaction's commit.

use crate::ids::{Digest, TransactionId};
use crate::shards::connections::Mode;
use crate::shards::parts::Marker;
use crate::shards::shard::Shard;

#[derive(Clone, Copy)]
pub enum Role<'a> {
    Reader,
    /// The transaction's only writer, with its idempotency key.
    OnlyWriter(&'a TransactionId, Option<&'a Digest>),
    OneOfWriters(&'a TransactionId),
    /// The branch may write, and must be given one of the two writers' roles before it commits.
    Undecided(&'a TransactionId),
}

impl Role<'_> {
    pub(super) fn mode(self) -> Mode {
        match self {
            Self::Reader => Mode::Read,
            Self::OnlyWriter(..) => Mode::Local,
            Self::OneOfWriters(id) | Self::Undecided(id) => Mode::TwoPhase(id.serial()),
        }
    }

    /// The statement that gives a branch in this role its marker. It is empty if the branch needs none.
    pub(super) fn marker_sql(self, shard: &Shard) -> String {
        let marker = |id: &TransactionId, key: Option<&Digest>, local| {
            shard.markers.insert_sql(&Marker { id: id.clone(), key: key.cloned(), local })
        };
        match self {
            Self::OnlyWriter(id, key) => marker(id, key, true),
            Self::OneOfWriters(id) => marker(id, None, false),
            Self::Reader | Self::Undecided(_) => String::new(),
        }
    }

    pub(super) fn has_key(self) -> bool {
        matches!(self, Self::OnlyWriter(_, Some(_)))
    }
}

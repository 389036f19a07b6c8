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

    /// The row of the marker that a branch in this role has.
    pub(super) fn marker(self, shard: &Shard) -> Option<String> {
        let (id, key, local) = match self {
            Self::OnlyWriter(id, key) => (id, key, true),
            Self::OneOfWriters(id) => (id, None, false),
            Self::Reader | Self::Undecided(_) => return None,
        };
        Some(shard.markers.values(&Marker { id: id.clone(), key: key.cloned(), local }))
    }

    pub(super) fn has_key(self) -> bool {
        matches!(self, Self::OnlyWriter(_, Some(_)))
    }
}

//! The databases. What differs between engines is in `drivers`, behind [`Session`], and in [`crate::engine`].

mod admission;
mod branch;
mod connections;
mod data;
mod drivers;
mod parts;
mod registry;
mod shard;
mod watchdog;

pub use admission::{Claim, Claims, Health, Occasion, Rank, uptime};
pub use branch::{Batch, Branch, End, Role};
pub use connections::{
    Access, Blocker, Borrowed, Confirm, First, Lease, Mode, PoolUse, Savepoint, Suspension, is_lending, lend,
};
pub use data::{
    Argument, Budget, ByKey, Change, Column, Description, Effects, INPUT_MARK, Input, Load, Objects, Outcome, Query,
    ROWS, ResultColumn, Routine, Rows, Sequence, Shape, TRIGGER_GUARD, Table, TableKind, argument, column_names,
    column_types, mentions, number, sequences_in, slot, text, typed_by_rows, widen_columns, with_subqueries,
};
pub use parts::{Enrolment, FRESH_FOR, Lineage, Loss, LostTransaction, Marker, Markers, Owner, Prepared};
pub use registry::Shards;
pub use shard::Shard;
pub use watchdog::Watchdog;

//! Indexes that are unique over all shards.
//!
//! Each has a table of *claims* on one shard, with the columns' own types and collations, so the engine says which values
//! are equal. A claim leads from a value to the shard key of its *owner*. A write claims the values of the rows that it has
//! stored, in its own transaction, and the lock on the claim makes rivals take turns.
//!
//! Nothing removes a claim when its row goes. A claim only says where the value is, if any row has it. So a write that
//! meets one looks for the owner's row, and takes the claim over if that is gone. Deletes, cascades and moves of rows
//! therefore need no care.

mod index;
mod look_up;
mod registry;
mod unclaimed;

pub use index::{Claim, UniqueIndex};
pub use look_up::{LookUp, look_up};
pub use unclaimed::check_unclaimed;

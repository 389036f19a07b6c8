//! One transaction's work on one shard.

mod batch;
mod open;
mod role;

pub use batch::{Batch, End};
pub use open::Branch;
pub use role::Role;

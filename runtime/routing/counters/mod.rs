//! Keeps generated ids unique over all shards and nodes.
//!
//! Each counter has one record in the log, from which a node reserves a *block* of values. An INSERT that leaves a counted
//! column out is given the next of those, so the shards' own counters are not used, and a value can be a shard key. A block
//! is durable before its first value is given out, so a crash only leaves a gap. Each reservation starts above all that the
//! shards have stored.
//!
//! Some code draws on a shard's own counter all the same, such as a trigger that inserts rows. That counter is then cut into
//! *stripes*: the blocks and each database take turns at its values.

mod reading;
mod reserving;
mod stripes;

pub use reading::whole;
pub use reserving::{Counter, forget_counters};
pub use stripes::{Drawn, stripe};

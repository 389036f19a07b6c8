//! Consistent snapshots: those of several shards that show each commit whole or not at all.

mod barrier;
mod nodes;
mod stillness;
mod take;

pub use barrier::{Pass, Snapshots};

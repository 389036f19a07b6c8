//! Decides, from a statement and the catalog and without its parameters' values, how to run it over several shards.
//!
//! A statement runs on each shard as it is if [`colocation`] finds that each row of its result comes from one shard's
//! rows. Otherwise the planner cuts out what stands in the way, and makes it an *input*: a statement of its own, which
//! runs first, and whose rows go along with the rest as if they were a replicated table. In order of preference, that is
//!
//! 1. a subquery that stands alone ([`subqueries`]), or
//! 2. the needed rows and columns of a table ([`gather`]).
//!
//! The inputs and the rest are SQL again, and are planned in the same way, so the plan grows into a tree. Each step
//! takes something sharded out of the statement, and what has nothing sharded left runs on one shard. The database thus
//! still computes everything, with its own types and collations.

mod addresses;
mod colocation;
mod gather;
mod names;
mod rewrite;
mod stand_ins;
mod step;
mod subqueries;
pub mod views;
pub mod writes;

pub use colocation::Narrowing;
pub use names::Resolved;
pub use rewrite::{Part, Purpose, Rewrite};
pub use step::{Analysis, Approach, analyse};

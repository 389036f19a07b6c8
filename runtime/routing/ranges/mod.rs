//! Ranges of a table's keys, in the database's own order so that an index serves them.
//!
//! Shardwright itself compares only numbers, times and bytes.

mod draft;
mod order;
mod part;

pub use draft::Draft;
pub use part::{KeyRange, Part, Selection};

//! Ends transactions, by the rules of [`crate::protocol::commit`].

mod driver;
mod outcome;

pub use driver::{Ending, Ran, drive};
pub use outcome::outcome_records;

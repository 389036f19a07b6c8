//! Transactions as clients and operators look them up.

mod inspection;
mod status;

pub use inspection::Inspection;
pub use status::{Inspector, Selection, Status};

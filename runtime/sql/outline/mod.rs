//! The nesting of a statement's queries, FROM items, conditions and names, each with its tokens. The planner resolves
//! the names against the catalog, and cuts the statement into parts along these tokens.

mod build;
mod from;
mod joins;
mod parts;
mod queries;
mod selects;
mod writes;

pub use build::{main_select, read};
pub use parts::{Arm, Call, Conjunct, Outline, Output, Role, Source, SourceKind, Write};

//! Routing, merging and the values of SQL statements.

mod bad_input;
mod differential;
mod fuzzing;
mod layouts;
mod merging;
mod moves;
mod routing;
mod several_columns;
mod streaming;
mod temporal;
mod types;

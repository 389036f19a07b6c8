//! Routing, merging and the values of SQL statements.

mod bad_input;
mod differential;
mod fuzzing;
mod layouts;
mod merging;
mod moves;
mod result_types;
mod routing;
mod several_columns;
mod sqlstates;
mod streaming;
mod temporal;
mod types;

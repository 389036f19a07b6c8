//! Routing, merging and the values of SQL statements.

mod bad_input;
mod copies;
mod differential;
mod equal_keys;
mod fuzzing;
mod hidden_code;
mod layouts;
mod merging;
mod moves;
mod plans;
mod reads;
mod reported;
mod result_types;
mod routing;
mod several_columns;
mod sqlstates;
mod streaming;
mod temporal;
mod types;
mod writes;

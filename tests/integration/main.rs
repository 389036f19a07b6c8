//! Tests of the real binary. Those that need PostgreSQL or MariaDB are ignored unless asked for; `tests/run` asks.

mod deadlocks;
mod documents;
mod harness;
mod interactive;
mod isolation;
mod retries;
mod savepoints;
mod whole_reads;

mod authoring;
mod bad_input;
mod command_line;
mod commit;
mod config;
mod containment;
mod crashes;
mod languages;
mod layering;
mod lifecycle;
mod links;
mod operations;
mod placements;
mod plugin_loading;
mod plugins;
mod routing;
mod saga_crashes;
mod saga_operators;
mod sagas;
mod schema;
mod servers;
mod several_columns;
mod sqlite_redo;
mod strategies;
mod types;

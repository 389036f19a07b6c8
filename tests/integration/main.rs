//! Tests of the real binary. Those that need PostgreSQL or MariaDB are ignored unless asked for; `tests/run` asks.

mod harness;

mod bad_input;
mod command_line;
mod commit;
mod config;
mod crashes;
mod layering;
mod lifecycle;
mod links;
mod placements;
mod plugins;
mod routing;
mod schema;
mod servers;
mod sqlite_redo;
mod strategies;
mod types;

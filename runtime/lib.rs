//! Shardwright routes SQL to shards through WebAssembly strategies, and commits across them
//! atomically. Its interfaces are HTTP, the command line, the config file and WIT; this crate
//! exposes only the program's entry point. `docs/architecture.md` is the map of the code.

// A request's future holds those of planning, running and committing, which nest deeper than the default allows.
#![recursion_limit = "256"]

mod admin;
mod bulk;
mod cli;
mod config;
mod disk;
mod documents;
mod engine;
mod envelope;
mod error;
mod events;
mod executor;
mod failpoint;
mod http;
mod ids;
mod live;
mod log;
mod nodes;
mod pinning;
mod plugins;
mod protocol;
mod rebalance;
mod routing;
mod sagas;
mod schema;
mod servers;
mod shards;
mod sql;
mod telemetry;
mod transactions;
mod uniqueness;
mod value;

pub use cli::main;

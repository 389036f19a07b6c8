//! PostgreSQL, with `PREPARE TRANSACTION`.

mod binary;
mod catalog;
mod codec;
mod connection;
mod copy;
mod errors;
mod merge;
mod numeric;
mod pipeline;
mod rare_types;
mod session;

pub use connection::PostgresServer;

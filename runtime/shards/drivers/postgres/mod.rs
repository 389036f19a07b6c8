//! PostgreSQL, with `PREPARE TRANSACTION`.

mod binary;
mod catalog;
mod codec;
mod connection;
mod copy;
mod errors;
mod inputs;
mod numeric;
mod pipeline;
mod rare_types;
mod session;
mod statement;

pub use connection::PostgresServer;

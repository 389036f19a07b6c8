//! MySQL and MariaDB, with XA.

mod catalog;
mod connection;
mod errors;
mod merge;
mod owners;
mod session;
mod values;

pub use connection::MySqlServer;

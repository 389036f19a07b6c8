//! MySQL and MariaDB, with XA.

mod catalog;
mod connection;
mod errors;
mod inputs;
mod owners;
mod replicas;
mod session;
mod settings;
mod suspension;
mod values;

pub use connection::MySqlServer;

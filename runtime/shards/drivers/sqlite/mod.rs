//! SQLite, which cannot prepare. A branch votes yes by holding its write transaction and handing
//! over the rows that it changed; see [`capture`] and [`redo`].

mod capture;
mod catalog;
mod connection;
mod errors;
mod inputs;
mod native;
mod redo;
mod session;
mod values;

pub use session::SqliteFile;

//! Imports and exports.

mod files;
mod from_databases;
mod round_trips;

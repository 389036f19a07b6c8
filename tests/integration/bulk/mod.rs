//! Imports and exports.

mod files;
mod round_trips;

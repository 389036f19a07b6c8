//! Files in and out: imports of CSV and JSON, and exports from one snapshot.

mod cells;
mod csv_rows;
mod dates;
mod decoding;
mod escapes;
mod export;
mod header;
mod import;
mod json_rows;
mod loading;
mod numbers;
mod reading;
mod settings;
mod spreadsheet;

pub use export::Export;
pub use import::{Imports, Report, Stopped};
pub use settings::{Format, Settings};
pub use spreadsheet::{EXACT_NULL, escaped, guarded};

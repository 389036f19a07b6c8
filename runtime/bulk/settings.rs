//! How to read a file. These are both the flags of `import` and the parameters of its route.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Csv,
    Ndjson,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DecimalMark {
    Point,
    Comma,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Escapes {
    Backslash,
    None,
}

#[derive(Clone, Default, Deserialize, Serialize, clap::Args, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// [default: by the file's first character]
    #[arg(long)]
    pub format: Option<Format>,
    /// One character, or `tab` [default: whichever of , ; tab | fits the header]
    #[arg(long)]
    pub delimiter: Option<String>,
    /// Such as windows-1250 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, by the bytes]
    #[arg(long)]
    pub encoding: Option<String>,
    /// Whether 01/02/2026 is day, month, year or month, day, year
    #[arg(long)]
    pub date_order: Option<DateOrder>,
    /// Whether one and a half is 1.5 or 1,5
    #[arg(long)]
    pub decimal: Option<DecimalMark>,
    /// The cell that stands for NULL. An empty cell of text is then empty text
    #[arg(long, value_name = "TEXT")]
    pub null: Option<String>,
    /// Whether \n stands for a line break, as `mariadb --batch` and COPY write it, or for itself
    #[arg(long)]
    pub escapes: Option<Escapes>,
    /// Columns of the file to leave out, with commas between them
    #[arg(long, value_name = "NAMES")]
    pub ignore: Option<String>,
    /// Read what `export --exact` wrote: \N is NULL, and nothing is guessed or tidied
    #[arg(long, conflicts_with_all = ["delimiter", "encoding", "decimal", "null", "escapes"])]
    pub exact: bool,
    /// Commit after every so many rows, in place of once at the end
    #[arg(long, value_name = "ROWS")]
    pub batch: Option<std::num::NonZeroU64>,
    /// What the server knows a batched import by [default: the file's path]
    #[arg(long, requires = "batch")]
    pub name: Option<String>,
    /// Skip the rows that this import has committed before
    #[arg(long, requires = "batch")]
    pub resume: bool,
    /// Forget an earlier import of this name, and begin with the first row
    #[arg(long, requires = "batch", conflicts_with = "resume")]
    pub restart: bool,
    #[arg(skip)]
    pub timeout_ms: Option<u64>,
}

/// Names a setting for both kinds of user.
pub fn flag(name: &str, values: &str) -> String {
    format!("--{} {values} (`{name}` over HTTP)", name.replace('_', "-"))
}

//! The one error type, and the codes that clients match on.

mod code;
mod sqlstate;

pub use code::{Class, Code};
pub use sqlstate::SqlState;

use crate::ids::ShardId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
#[serde(from = "StoredError")]
pub struct Error {
    pub code: Code,
    pub sqlstate: SqlState,
    pub message: String,
    pub retryable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<ShardId>,
}

/// An error in the log. One that an earlier release has stored has no SQLSTATE.
#[derive(Deserialize, JsonSchema)]
struct StoredError {
    code: Code,
    sqlstate: Option<SqlState>,
    message: String,
    retryable: bool,
    operation: Option<usize>,
    shard: Option<ShardId>,
}

impl From<StoredError> for Error {
    fn from(StoredError { code, sqlstate, message, retryable, operation, shard }: StoredError) -> Self {
        Self { code, sqlstate: sqlstate.unwrap_or(code.sqlstate()), message, retryable, operation, shard }
    }
}

impl Code {
    pub fn error(self, message: impl Display) -> Error {
        Error {
            code: self,
            sqlstate: self.sqlstate(),
            message: message.to_string(),
            retryable: self.retryable(),
            operation: None,
            shard: None,
        }
    }
}

impl Error {
    /// Names the cause more exactly than the code does.
    pub fn with_sqlstate(self, sqlstate: &[u8; 5]) -> Self {
        Self { sqlstate: SqlState(*sqlstate), ..self }
    }

    pub fn in_operation(self, operation: usize) -> Self {
        Self { operation: Some(operation), ..self }
    }

    pub fn on(mut self, shard: &ShardId) -> Self {
        self.shard.get_or_insert_with(|| shard.clone());
        self
    }

    /// Hides a database's or a plugin's message, which may quote a row.
    pub fn hide_data(&mut self) {
        if !matches!(self.code, Code::Cancelled | Code::Overloaded | Code::ShuttingDown) {
            self.message = format!("{} (only an admin sees the message)", self.code);
        }
    }

    pub fn context(self, context: impl Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

/// The start of a user's text, short enough to quote in a message.
pub fn excerpt(text: &str) -> String {
    shorten(text, 60)
}

pub fn shorten(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Spells a count with its noun, as in "1 row" and "2 rows".
pub fn counted<N: std::fmt::Display + PartialEq + From<u8>>(count: N, what: &str) -> String {
    format!("{count} {what}{}", if count == 1.into() { "" } else { "s" })
}

/// Makes untrusted text safe to print, so that it cannot start a line, move the cursor or recolour the terminal.
pub fn printable(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}

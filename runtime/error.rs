//! The one error type, and the codes that clients match on.

use crate::ids::ShardId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whose fault an error is, in the terms that a front end needs to pick a status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    WrongMethod,
    SlowRequest,
    TooLarge,
    KeyReused,
    Overloaded,
    /// The request was valid, but could not be carried out.
    Failed,
    Unavailable,
    Internal,
}

macro_rules! codes {
    ($($class:ident: $($code:ident),+;)+) => {
        /// Codes are public and stored. `docs/errors.md` gives each one's cause and remedy.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum Code { $($($code),+),+ }

        impl Code {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$($(Self::$code),+),+];

            pub fn class(self) -> Class {
                match self { $($(Self::$code)|+ => Class::$class),+ }
            }
        }
    };
}

codes! {
    Invalid: InvalidJson, InvalidRequest, InvalidSql, ParameterCount, InvalidValue, MissingShardKey, NoShardForKey,
        ShardKeyChange, UnknownShard, UnknownTable, ForbiddenStatement, ReservedName, ReadOnly, Unsupported,
        LimitExceeded, PlacementConflict, InvalidPlugin, InvalidSaga, UnknownOperation, NotGranted, WrongState,
        UnknownSavepoint, ShardReadOnly, InvalidEvent, InvalidConfig;
    Unauthorized: Unauthorized;
    Forbidden: Forbidden;
    NotFound: NotFound;
    WrongMethod: MethodNotAllowed;
    SlowRequest: RequestTimeout;
    TooLarge: BodyTooLarge, ResultTooLarge, EventTooLarge;
    KeyReused: IdempotencyKeyReused;
    Overloaded: Overloaded;
    Failed: UnexpectedRowCount, ConstraintViolation, DataError, StatementFailed, AlreadyExists, DoesNotExist,
        Conflict, Timeout, Cancelled, ReplicasDiffer, PluginFailed, PluginUnavailable, TransactionFailed,
        TransactionBusy, DeliveryFailed, HopLimit;
    Unavailable: ShardUnavailable, ShardMisconfigured, InDoubt, InProgress, ShuttingDown, LogUnavailable,
        NodeUnavailable;
    Internal: Internal;
}

impl Code {
    /// Whether sending the same request again is safe and may succeed. An outcome in doubt is
    /// safe to resend only with an idempotency key, so its error sets the flag itself.
    fn retryable(self) -> bool {
        use Code::*;
        matches!(
            self,
            RequestTimeout
                | Overloaded
                | Conflict
                | Timeout
                | Cancelled
                | PluginUnavailable
                | ShardUnavailable
                | InProgress
                | TransactionBusy
                | DeliveryFailed
                | ShuttingDown
                | LogUnavailable
                | NodeUnavailable
        )
    }

    pub fn error(self, message: impl Display) -> Error {
        Error { code: self, message: message.to_string(), retryable: self.retryable(), operation: None, shard: None }
    }
}

impl Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub retryable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<ShardId>,
}

impl Error {
    pub fn in_operation(self, operation: usize) -> Self {
        Self { operation: Some(operation), ..self }
    }

    pub fn on(mut self, shard: &ShardId) -> Self {
        self.shard.get_or_insert_with(|| shard.clone());
        self
    }

    /// A database's or a plugin's message may quote a row.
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

/// As in "1 row" and "2 rows".
pub fn counted<N: std::fmt::Display + PartialEq + From<u8>>(count: N, what: &str) -> String {
    format!("{count} {what}{}", if count == 1.into() { "" } else { "s" })
}

/// Others' text must not start a line, move the cursor or recolour the terminal.
pub fn printable(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}

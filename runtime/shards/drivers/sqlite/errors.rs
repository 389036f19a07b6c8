//! SQLite's errors, by result code.

use crate::error::{Code, Error, shorten};
use crate::shards::connections::{driver_error, in_doubt};
use libsqlite3_sys as ffi;

pub fn classify(error: sqlx::Error) -> Error {
    let Some(sqlite) = error.as_database_error() else { return driver_error(error) };
    let extended: i32 = sqlite.code().and_then(|code| code.parse().ok()).unwrap_or_default();
    let message = sqlite.message();
    let code = match extended & 0xff {
        ffi::SQLITE_CONSTRAINT => Code::ConstraintViolation,
        ffi::SQLITE_MISMATCH | ffi::SQLITE_TOOBIG => Code::DataError,
        ffi::SQLITE_BUSY | ffi::SQLITE_LOCKED => Code::Conflict,
        ffi::SQLITE_NOTADB | ffi::SQLITE_PERM | ffi::SQLITE_READONLY => Code::ShardMisconfigured,
        // All of these share one result code, so only the text tells them apart.
        ffi::SQLITE_ERROR if message.starts_with("no such ") => Code::DoesNotExist,
        ffi::SQLITE_ERROR if message.ends_with("already exists") || message.starts_with("duplicate column") => {
            Code::AlreadyExists
        }
        ffi::SQLITE_ERROR if message.ends_with("syntax error") => Code::InvalidSql,
        ffi::SQLITE_ERROR | ffi::SQLITE_RANGE => Code::StatementFailed,
        _ => Code::ShardUnavailable,
    };
    code.error(format!("{} (SQLite code {extended})", shorten(message, 1000)))
}

pub fn classify_commit(error: sqlx::Error) -> Error {
    match classify(error) {
        error if error.code == Code::ConstraintViolation => error,
        error => in_doubt(error),
    }
}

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
    let error = code.error(format!("{} (SQLite code {extended})", shorten(message, 1000)));
    error.with_sqlstate(sqlstate(extended, message).unwrap_or(&code.sqlstate().0))
}

/// The code that PostgreSQL gives for the same cause.
fn sqlstate(extended: i32, message: &str) -> Option<&'static [u8; 5]> {
    const BY_TEXT: [(&str, &[u8; 5]); 10] = [
        ("no such table", b"42P01"),
        ("no such column", b"42703"),
        ("has no column named", b"42703"),
        ("no such function", b"42883"),
        ("ambiguous column name", b"42702"),
        ("duplicate column name", b"42701"),
        ("already exists", b"42P07"),
        ("misuse of aggregate", b"42803"),
        ("integer overflow", b"22003"),
        ("malformed JSON", b"22P02"),
    ];
    Some(match extended {
        ffi::SQLITE_CONSTRAINT_NOTNULL => b"23502",
        ffi::SQLITE_CONSTRAINT_FOREIGNKEY => b"23503",
        // ON DELETE RESTRICT is carried out as a trigger.
        ffi::SQLITE_CONSTRAINT_TRIGGER if message == "FOREIGN KEY constraint failed" => b"23503",
        ffi::SQLITE_CONSTRAINT_TRIGGER => b"P0001",
        ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY | ffi::SQLITE_CONSTRAINT_ROWID => b"23505",
        ffi::SQLITE_CONSTRAINT_CHECK => b"23514",
        ffi::SQLITE_MISMATCH | ffi::SQLITE_CONSTRAINT_DATATYPE => b"22P02",
        ffi::SQLITE_FULL => b"53100",
        ffi::SQLITE_BUSY | ffi::SQLITE_LOCKED => b"55P03",
        ffi::SQLITE_ERROR => BY_TEXT.iter().find(|(text, _)| message.contains(text))?.1,
        _ => return None,
    })
}

pub fn classify_commit(error: sqlx::Error) -> Error {
    match classify(error) {
        error if error.code == Code::ConstraintViolation => error,
        error => in_doubt(error),
    }
}

//! The few things that SQLite offers only through its C interface.
#![allow(unsafe_code)]

use super::errors::classify;
use crate::error::{Code, Result};
use libsqlite3_sys as ffi;
use sqlx::SqliteConnection;

/// `call` gets a live handle, which sqlx's worker thread does not touch meanwhile.
async fn with_handle<T>(connection: &mut SqliteConnection, call: impl FnOnce(*mut ffi::sqlite3) -> T) -> Result<T> {
    Ok(call(connection.lock_handle().await.map_err(classify)?.as_raw_handle().as_ptr()))
}

pub async fn in_transaction(connection: &mut SqliteConnection) -> Result<bool> {
    // SAFETY: the handle is live and locked.
    with_handle(connection, |handle| unsafe { ffi::sqlite3_get_autocommit(handle) == 0 }).await
}

/// Checks that COMMIT will not be refused, since a yes vote promises that.
pub async fn check_can_commit(connection: &mut SqliteConnection) -> Result<()> {
    let (open, status, violations) = with_handle(connection, |handle| {
        let (mut violations, mut highest) = (0, 0);
        // SAFETY: the handle is live and locked, and both pointers outlive the call.
        unsafe {
            let status =
                ffi::sqlite3_db_status(handle, ffi::SQLITE_DBSTATUS_DEFERRED_FKS, &mut violations, &mut highest, 0);
            (ffi::sqlite3_get_autocommit(handle) == 0, status, violations)
        }
    })
    .await?;
    match (open && status == ffi::SQLITE_OK, violations) {
        (true, 0) => Ok(()),
        (true, _) => Err(Code::ConstraintViolation.error("a deferred FOREIGN KEY constraint failed")),
        (false, _) => Err(Code::StatementFailed.error("SQLite ended the transaction by itself")),
    }
}

/// Turns all but the temporary triggers off, or on again.
pub async fn run_triggers(connection: &mut SqliteConnection, are_on: bool) -> Result<()> {
    let status = with_handle(connection, |handle| {
        // SAFETY: the handle is live and locked, and this option takes an int and a nullable int pointer.
        unsafe {
            ffi::sqlite3_db_config(
                handle,
                ffi::SQLITE_DBCONFIG_ENABLE_TRIGGER,
                i32::from(are_on),
                std::ptr::null_mut::<i32>(),
            )
        }
    });
    match status.await? {
        ffi::SQLITE_OK => Ok(()),
        status => Err(Code::Internal.error(format!("cannot switch triggers (SQLite code {status})"))),
    }
}

//! PostgreSQL's errors, by SQLSTATE.

use crate::error::{Code, Error, SqlState, shorten};
use crate::shards::connections::{driver_error, in_doubt};
use sqlx::postgres::{PgDatabaseError, PgSeverity};

pub const NO_PREPARED_TRANSACTIONS: &str = "transactions that write to several shards need prepared transactions: \
    set `max_prepared_transactions = 100` in postgresql.conf and restart PostgreSQL";

const NOTIFIES: &str = "a trigger or function has called `pg_notify` or NOTIFY, which PostgreSQL cannot commit in two \
    phases; `shardwright check` names such triggers. Publish an event in its place";

fn from_server(error: &sqlx::Error) -> Option<&PgDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

pub fn is_stale_plan(error: &sqlx::Error) -> bool {
    from_server(error).is_some_and(|error| error.routine() == Some("RevalidateCachedQuery"))
}

/// Says whether the server process lacks a setting or a prepared statement.
pub fn is_unknown_to_process(error: &sqlx::Error) -> bool {
    from_server(error).is_some_and(|error| matches!(error.code(), "42704" | "26000"))
}

/// The row that a COPY failed on. Its number is the first in "COPY name, line 3: …", in any language.
pub fn copied_row(error: &sqlx::Error) -> Option<usize> {
    let context = from_server(error)?.r#where()?.lines().find(|line| line.starts_with("COPY "))?;
    let mut numbers = context.split_once(", ")?.1.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse::<usize>);
    numbers.next()?.checked_sub(1)
}

pub fn classify(error: sqlx::Error) -> Error {
    let Some(server) = from_server(&error) else { return driver_error(error) };
    let state = server.code();
    let code = match (state.get(..2).unwrap_or_default(), state) {
        (_, "55000") if server.routine() == Some("MarkAsPreparing") => {
            return Code::ShardMisconfigured.error(NO_PREPARED_TRANSACTIONS);
        }
        (_, "0A000") if server.routine() == Some("AtPrepare_Notify") => return Code::Unsupported.error(NOTIFIES),
        _ if is_stale_plan(&error) => Code::Conflict,
        ("28" | "3D", _) => Code::ShardMisconfigured,
        _ if server.severity() != PgSeverity::Error => Code::ShardUnavailable,
        (_, "57014") => Code::Timeout,
        ("08" | "53" | "57" | "58" | "XX", _) | (_, "40003") => Code::ShardUnavailable,
        ("40", _) | (_, "55P03") => Code::Conflict,
        ("23", _) => Code::ConstraintViolation,
        ("22", _) => Code::DataError,
        (_, "25006") => Code::ReadOnly,
        (_, "42601") => Code::InvalidSql,
        (_, "42P07" | "42701" | "42710" | "42P06" | "42723") => Code::AlreadyExists,
        (_, "42P01" | "42703" | "42704" | "42883" | "3F000") => Code::DoesNotExist,
        _ => Code::StatementFailed,
    };
    let detail = server.detail().map(|detail| format!(": {detail}")).unwrap_or_default();
    let classified =
        code.error(format!("{} (SQLSTATE {state})", shorten(&format!("{}{detail}", server.message()), 1000)));
    // The server calls a stale plan unsupported, though another attempt mends it.
    let sqlstate = SqlState::parse(state).filter(|_| !is_stale_plan(&error));
    Error { sqlstate: sqlstate.unwrap_or(classified.sqlstate), ..classified }
}

/// An error from COMMIT proves a rollback only if it can come from nothing but the checks before the commit: those of
/// deferred constraints and triggers, and of serializability. A cancel, for one, may be reported after the commit is done.
pub fn classify_commit(error: sqlx::Error) -> Error {
    let is_refusal = from_server(&error).is_some_and(|server| {
        let is_of_checks =
            ["22", "23", "25P02", "40001", "40P01", "42", "P0"].iter().any(|start| server.code().starts_with(start));
        server.severity() == PgSeverity::Error && (is_of_checks || server.routine() == Some("exec_stmt_raise"))
    });
    if is_refusal { classify(error) } else { in_doubt(classify(error)) }
}

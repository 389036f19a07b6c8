//! MySQL's errors, by number.

use crate::error::{Code, Error, Result, shorten};
use crate::shards::connections::{driver_error, in_doubt};
use sqlx::Row;
use sqlx::mysql::{MySqlDatabaseError, MySqlRow};

const DEADLOCK: u16 = 1213;
/// A variable cannot take a value. Users cannot set variables, so it comes from the check for a read-only server.
const DEMOTED: u16 = 1231;

fn from_server(error: &sqlx::Error) -> Option<&MySqlDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

pub fn classify(error: sqlx::Error) -> Error {
    let Some(server) = from_server(&error) else { return driver_error(error) };
    let class = server.code().and_then(|state| state.get(..2)).unwrap_or_default();
    let code = match (server.number(), class) {
        (DEMOTED, _) if server.message().contains("sql_big_selects") => {
            return Code::ShardUnavailable.error("the server has become `read_only`, as a demoted primary does");
        }
        (1044 | 1045 | 1049 | 1130 | 1698 | 3159, _) => Code::ShardMisconfigured,
        (1021 | 1040 | 1053 | 1114 | 1203 | 1226 | 1317 | 1927 | 4031, _) | (_, "08") => Code::ShardUnavailable,
        (1020 | 1205 | DEADLOCK | 1402 | 1412 | 1613 | 1614 | 1615 | 3572, _) => Code::Conflict,
        // An ambiguous column shares the constraints' SQLSTATE.
        (1052, _) => Code::StatementFailed,
        (1364 | 3819, _) | (_, "23") => Code::ConstraintViolation,
        (1265 | 1366, _) | (_, "22") => Code::DataError,
        (1290 | 1792 | 1836, _) => Code::ReadOnly,
        (1064, _) => Code::InvalidSql,
        (1007 | 1050 | 1060 | 1061 | 1068 | 1304 | 1359 | 1826, _) => Code::AlreadyExists,
        (1051 | 1054 | 1091 | 1146 | 1305 | 1360 | 4092, _) => Code::DoesNotExist,
        _ => Code::StatementFailed,
    };
    let error = code.error(format!("{} (error {})", shorten(server.message(), 1000), server.number()));
    error.with_sqlstate(sqlstate(server.number()).unwrap_or(&code.sqlstate().0))
}

/// The code that PostgreSQL gives for the same cause. MySQL's own SQLSTATEs are coarser: all constraints share 23000.
fn sqlstate(number: u16) -> Option<&'static [u8; 5]> {
    Some(match number {
        1242 => b"21000",
        1406 => b"22001",
        1264 | 1690 => b"22003",
        1292 => b"22007",
        1365 => b"22012",
        1265 | 1366 | 3140 => b"22P02",
        1048 | 1364 => b"23502",
        1216 | 1217 | 1451 | 1452 => b"23503",
        1022 | 1062 | 1169 | 1586 => b"23505",
        3819 | 4025 => b"23514",
        1045 => b"28P01",
        1049 => b"3D000",
        DEADLOCK | 1614 => b"40P01",
        1044 | 1142 | 1143 | 1227 => b"42501",
        1136 => b"42601",
        1060 => b"42701",
        1052 => b"42702",
        1054 => b"42703",
        1055 | 1111 | 1140 => b"42803",
        1305 => b"42883",
        1051 | 1146 => b"42P01",
        1050 | 1061 => b"42P07",
        1021 | 1114 => b"53100",
        1040 | 1203 => b"53300",
        1205 | 3572 => b"55P03",
        1644 => b"P0001",
        _ => return None,
    })
}

pub fn classify_commit(error: sqlx::Error) -> Error {
    let rolled_back = from_server(&error).is_some_and(|server| matches!(server.number(), DEADLOCK | DEMOTED));
    if rolled_back { classify(error) } else { in_doubt(classify(error)) }
}

/// Oracle's MySQL speaks of a fatal error where a privilege is missing.
pub fn classify_recover(error: sqlx::Error) -> Error {
    match from_server(&error).map(MySqlDatabaseError::number) {
        Some(1401) => {
            Code::ShardMisconfigured.error("its user may not run XA RECOVER: grant it XA_RECOVER_ADMIN on *.*")
        }
        _ => classify(error),
    }
}

/// Takes the rows of SHOW WARNINGS, of which any but a note is an error.
pub fn check_warnings(rows: &[MySqlRow]) -> Result<()> {
    for row in rows {
        let text = |index| row.try_get_unchecked::<&str, usize>(index).map_err(classify);
        if text(0)? != "Note" {
            return Err(Code::DataError.error(shorten(text(2)?, 1000)));
        }
    }
    Ok(())
}

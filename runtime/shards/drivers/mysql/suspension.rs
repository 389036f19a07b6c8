//! Lets MySQL take rows as they are.
//!
//! No setting turns its triggers off. So for as long as a table's rows move, each of its triggers is replaced by one that does
//! the same unless the connection is moving rows. A crash at any point leaves every trigger working for all other writes.

use super::connection::MySql;
use super::errors::classify;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::connections::{Session, Suspension};
use crate::shards::data::{TRIGGER_GUARD, text};
use crate::value::Value;
use sqlx::{AssertSqlSafe, Executor, Row};

/// The line break ends any comment at the end of the body.
const GUARD_END: &str = "\n; END IF";
const TRIGGERS: &str = "SELECT trigger_name, concat(action_timing, ' ', event_manipulation) FROM information_schema.triggers \
    WHERE event_object_schema = ? AND event_object_table = ? AND event_manipulation <> 'UPDATE' ORDER BY 2, action_order";

pub async fn set(session: &mut MySql, what: Suspension) -> Result<()> {
    if session.is_suspended {
        session.script("SET @sw_moving = NULL, sql_mode = @sw_mode, foreign_key_checks = 1 /*M!, check_constraint_checks = 1 */").await?;
        session.is_suspended = false;
    }
    let mode = match what {
        Suspension::Nothing => return Ok(()),
        Suspension::Rules => "@@sql_mode",
        Suspension::RulesAndStrictness => "'NO_AUTO_VALUE_ON_ZERO,PIPES_AS_CONCAT,ALLOW_INVALID_DATES'",
    };
    session.is_suspended = true;
    let sql = format!(
        "SET @sw_mode = @@sql_mode; SET @sw_moving = 1, sql_mode = {mode}, foreign_key_checks = 0 /*M!, check_constraint_checks = 0 */"
    );
    session.script(&sql).await
}

/// Splits a trigger's definition after its `FOR EACH ROW`. The server keeps no FOLLOWS or PRECEDES in it.
fn split(definition: &str) -> Option<(&str, &str)> {
    let (mut words, mut end) = (["", ""], 0);
    for piece in definition.split_inclusive(char::is_whitespace) {
        end += piece.len();
        let word = piece.trim_end();
        if [words[0], words[1], word]
            .iter()
            .zip(["for", "each", "row"])
            .all(|(word, wanted)| word.eq_ignore_ascii_case(wanted))
        {
            return Some((&definition[..end], definition[end..].trim()));
        }
        if !word.is_empty() {
            words = [words[1], word];
        }
    }
    None
}

/// Gives the statements that replace a trigger, unless it is as it should be. `order` keeps its place among its kind.
async fn replacement(session: &mut MySql, name: &str, order: &str, is_guarded: bool) -> Result<Option<String>> {
    let shown = session.connection.fetch_one(sqlx::raw_sql(AssertSqlSafe(format!("SHOW CREATE TRIGGER {name}")))).await;
    let shown = shown.map_err(classify)?;
    let cell = |index: usize| shown.try_get_unchecked::<String, _>(index).map_err(classify);
    let (mode, definition, collation) = (cell(1)?, cell(2)?, cell(4)?);
    let unreadable = || Code::Unsupported.error("its definition cannot be read");
    let (head, body) = definition.strip_prefix("CREATE ").and_then(split).ok_or_else(unreadable)?;
    // A literal with an introducer keeps the bytes of the client's character set, which are not those that are sent here.
    let is_introduced = |before: &str| {
        before
            .trim_end()
            .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .is_some_and(|word| word.starts_with('_'))
    };
    if !cell(3)?.starts_with("utf8") && !body.is_ascii() && body.split('\'').any(is_introduced) {
        return Err(Code::Unsupported.error("its literals would change; create it anew under SET NAMES utf8mb4"));
    }
    let head = match head.to_ascii_lowercase().find("if not exists") {
        Some(start) => [&head[..start], &head[start + "if not exists".len()..]].concat(),
        None => head.into(),
    };
    let body = match (body.strip_prefix(TRIGGER_GUARD).and_then(|body| body.strip_suffix(GUARD_END)), is_guarded) {
        (None, true) if !mode.contains("ORACLE") => format!("{TRIGGER_GUARD}{}{GUARD_END}", body.trim_end_matches(';')),
        (None, true) => return Err(unreadable()),
        (Some(own), false) => own.to_owned(),
        _ => return Ok(None),
    };
    let settings = format!("SET sql_mode = '{mode}', collation_connection = '{collation}', lock_wait_timeout = 1");
    session.script(&settings).await?;
    Ok(Some(format!("CREATE OR REPLACE {head}{order}{body}")))
}

/// Call this on a connection that is closed afterwards, since each trigger brings its own settings.
pub async fn guard_triggers(session: &mut MySql, schema: &str, table: &str, are_guarded: Option<bool>) -> Result<()> {
    let triggers = session.own(TRIGGERS, &[schema, table]).await?;
    let quoted = |row: &Vec<Value>| Engine::MySql.quote(text(row, 0));
    for (position, row) in triggers.iter().enumerate() {
        let blame = |error: crate::error::Error| error.context(format!("the trigger `{}`", text(row, 0)));
        if session.own("SELECT 1 FROM DUAL WHERE version() LIKE '%MariaDB%'", &[]).await?.is_empty() {
            return Err(blame(Code::Unsupported.error("Oracle's MySQL cannot replace it in one step")));
        }
        let next = triggers.get(position + 1).filter(|next| text(next, 1) == text(row, 1));
        let order = next.map(|next| format!("PRECEDES {} ", quoted(next))).unwrap_or_default();
        let name = format!("{}.{}", Engine::MySql.quote(schema), quoted(row));
        let sql = replacement(session, &name, &order, are_guarded.unwrap_or(true)).await.map_err(blame)?;
        if let Some(sql) = sql.filter(|_| are_guarded.is_some()) {
            session.script(&sql).await.map_err(blame)?;
        }
    }
    Ok(())
}

//! Reads a file's SET statements. They hold for the file's later statements, and for no other connection.

use crate::error::{Code, Result};
use crate::sql::Script;
use crate::value::Param;
use std::ops::Range;

/// The promises rest on these, or they would reach beyond the file's connection.
const FIXED: [&str; 12] = [
    "synchronous_commit",
    "session_replication_role",
    "transaction",
    "characteristics",
    "authorization",
    "all",
    "global",
    "persist",
    "persist_only",
    "sql_log_bin",
    "password",
    "statement",
];
/// Shardwright has read the file as UTF-8, and must hear warnings. It limits the file's time itself, and older servers lack
/// the setting with which newer dumps lift their limit.
const IGNORED: [&str; 3] = ["client_encoding", "client_min_messages", "transaction_timeout"];

#[derive(Clone)]
pub struct Setting {
    pub name: String,
    /// The statement, for a connection that is closed afterwards.
    pub sql: String,
    /// The same for one transaction, on PostgreSQL.
    pub local_sql: String,
    /// It ends with its transaction.
    pub is_local: bool,
}

const PATHS: [&str; 2] = ["search_path", "schema"];

impl Setting {
    pub fn is_path(&self) -> bool {
        PATHS.contains(&self.name.as_str())
    }

    /// Says whether the database would read a date or a time otherwise than the routing does.
    pub fn shifts_times(&self) -> bool {
        let sql = self.sql.to_lowercase();
        ["time", "timezone", "time_zone", "datestyle"].contains(&self.name.as_str())
            && !["'utc'", "'+00:00'"].iter().any(|plain| sql.contains(plain))
    }
}

/// Gives the schema that a search path has in front of `public`, if it has one.
fn first_schema(path: &str) -> Option<String> {
    let names = path.split(',').map(|name| name.trim().trim_matches(['\'', '"']));
    let mut own = names.filter(|name| !["", "$user", "pg_catalog", "pg_temp"].contains(name));
    own.next()
        .filter(|name| !["public", "default"].iter().any(|plain| name.eq_ignore_ascii_case(plain)))
        .map(Into::into)
}

/// Reads `SET`, `RESET` or `SELECT set_config(…)`, and gives `None` if it is to be passed over. `schema` is where names
/// without one are found from now on.
pub fn read(
    script: &Script,
    tokens: &Range<usize>,
    sql: String,
    schema: &mut Option<String>,
) -> Result<Option<Setting>> {
    let all = Vec::from_iter(script.significant(tokens.clone()).map(|(index, _)| index));
    let text = |index: Option<&usize>| index.map_or("", |index| script.text(&(*index..tokens.end)));
    let (name, value, local_sql, is_local) = if script.is(all[0], "select") {
        let strings =
            Vec::from_iter(all.iter().filter_map(|index| Some((script.literal(*index)?, script.source(*index)))));
        let [(Param::Text(name), first), (Param::Text(value), second)] = &strings[..] else {
            return Err(Code::Unsupported.error("`set_config` must be given two plain strings here"));
        };
        let is_local = all.iter().any(|index| script.is(*index, "true"));
        (
            name.to_lowercase(),
            value.to_string(),
            format!("SELECT pg_catalog.set_config({first}, {second}, true)"),
            is_local,
        )
    } else {
        let has_scope = all.get(1).is_some_and(|index| script.is_any(*index, &["local", "session"]));
        let rest = &all[1 + usize::from(has_scope)..];
        let name = rest.iter().find_map(|index| script.word(*index)).unwrap_or_default();
        let local_sql = match name.as_str() {
            "constraints" => sql.clone(),
            "role" if script.is(all[0], "reset") => "SET LOCAL ROLE NONE".into(),
            _ if script.is(all[0], "reset") => format!("SET LOCAL {} TO DEFAULT", text(rest.first())),
            _ => format!("SET LOCAL {}", text(rest.first())),
        };
        let value = text(rest.get(if name == "schema" { 1 } else { 2 })).to_owned();
        let is_local = name == "constraints" || (has_scope && script.is(all[1], "local"));
        (name, value, local_sql, is_local)
    };
    let is_fixed = |word: &String| {
        FIXED.contains(&word.as_str()) && (*word == name || ["global", "sql_log_bin"].contains(&word.as_str()))
    };
    let is_off = name == "standard_conforming_strings"
        && !["on", "true", "default", ""].contains(&&*value.to_lowercase().replace('\'', ""));
    if let Some(fixed) =
        script.words(tokens.clone()).chain([name.clone()]).find(is_fixed).or(is_off.then(|| name.clone()))
    {
        let hint =
            if fixed == "sql_log_bin" || fixed == "global" { "; make a dump with --set-gtid-purged=OFF" } else { "" };
        return Err(Code::ForbiddenStatement.error(format!("a schema file cannot set `{fixed}`{hint}")));
    }
    if PATHS.contains(&name.as_str()) {
        *schema = first_schema(&value);
    }
    Ok((!IGNORED.contains(&name.as_str())).then_some(Setting { name, sql, local_sql, is_local }))
}

//! The settings that each MySQL connection pins, and those of the server that it can only read.

use super::connection::{MySql, send};
use super::errors::classify;
use super::replicas;
use crate::error::{Code, Result};
use crate::servers::{Role, Standing};
use crate::shards::data::{number, text};
use sqlx::mysql::{MySqlConnection, MySqlRow};
use sqlx::{AssertSqlSafe, Executor, Row};
use std::collections::BTreeMap;

/// These limits come first, since they apply to SHOW too. `DEFAULT` would mean the global value.
const NO_LIMITS: &str =
    "SET SESSION sql_select_limit = 18446744073709551615, max_join_size = 18446744073709551615, sql_big_selects = 1";

/// A connection starts with the server's global values, so all that results depend on are set here, if the server has
/// them. sqlx sets the character set and the time zone. A limit that would cut a result short may only be higher.
const PINNED: [(&str, &str); 23] = [
    ("autocommit", "1"),
    ("completion_type", "0"),
    ("sql_safe_updates", "0"),
    ("sql_auto_is_null", "0"),
    ("sql_if_exists", "0"),
    ("foreign_key_checks", "1"),
    ("unique_checks", "1"),
    ("check_constraint_checks", "1"),
    ("default_storage_engine", "InnoDB"),
    ("system_versioning_asof", "DEFAULT"),
    ("standard_compliant_cte", "1"),
    ("windowing_use_high_precision", "1"),
    ("query_cache_type", "0"),
    ("div_precision_increment", "4"),
    ("default_week_format", "0"),
    ("default_regex_flags", "''"),
    ("lc_time_names", "'en_US'"),
    ("group_concat_max_len", "greatest(@@group_concat_max_len, 1073741824)"),
    ("max_sort_length", "greatest(@@max_sort_length, 1024)"),
    ("max_recursive_iterations", "greatest(@@max_recursive_iterations, 1000)"),
    ("max_error_count", "greatest(@@max_error_count, 64)"),
    // A longer IN list becomes a join, which locks other rows.
    ("in_predicate_conversion_threshold", "1000"),
    // A sorted stream may leave one shard's rows unread for as long as it runs.
    ("net_write_timeout", "86400"),
];

/// The setting's names in older and newer servers.
const ISOLATION: [&str; 2] = ["tx_isolation", "transaction_isolation"];

/// Without the first two modes, a value that does not fit is cut to size, and a key of 0 becomes another key.
const OWN_MODES: &str = "STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,PIPES_AS_CONCAT,NO_ENGINE_SUBSTITUTION";
/// The server's modes that are kept. They decide only whether a statement is refused, and never what it gives.
const KEPT_MODES: [&str; 7] = [
    "STRICT_TRANS_TABLES",
    "ONLY_FULL_GROUP_BY",
    "NO_ZERO_DATE",
    "NO_ZERO_IN_DATE",
    "ALLOW_INVALID_DATES",
    "ERROR_FOR_DIVISION_BY_ZERO",
    "NO_AUTO_CREATE_USER",
];

/// Fails on a read-only server, where a privileged user could still commit.
/// Unlike a query, it is allowed in a prepared branch.
pub const REFUSE_IF_DEMOTED: &str = "SET sql_big_selects = 1 + @@global.read_only";

fn show_sql(what: &str, names: &[&str]) -> String {
    format!("SHOW {what} WHERE variable_name IN ('{}')", names.join("', '"))
}

fn pairs(rows: &[MySqlRow]) -> sqlx::Result<BTreeMap<String, String>> {
    rows.iter()
        .map(|row| Ok((row.try_get_unchecked::<String, _>(0)?.to_lowercase(), row.try_get_unchecked(1)?)))
        .collect()
}

/// Runs a SHOW statement that gives names and values. The names come in lower case.
pub async fn show(connection: &mut MySqlConnection, what: &str, names: &[&str]) -> Result<BTreeMap<String, String>> {
    let rows = connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(show_sql(what, names)))).await;
    rows.and_then(|rows| pairs(&rows)).map_err(classify)
}

/// Pins the settings. It gives the inherited values of those, of `innodb_snapshot_isolation` and of `binlog_format`.
pub async fn pin(connection: &mut MySqlConnection) -> Result<BTreeMap<String, String>> {
    send(connection, NO_LIMITS).await.map_err(classify)?;
    let names = Vec::from_iter(PINNED.iter().map(|(name, _)| *name).chain(ISOLATION).chain([
        "sql_mode",
        "innodb_snapshot_isolation",
        "binlog_format",
    ]));
    let known = show(connection, "SESSION VARIABLES", &names).await?;
    let inherited = known.get("sql_mode").into_iter().flat_map(|modes| modes.split(','));
    let modes = Vec::from_iter(inherited.filter(|mode| KEPT_MODES.contains(mode)).chain([OWN_MODES])).join(",");
    let mut sql = format!("SET SESSION sql_mode = '{modes}'");
    for (name, value) in PINNED.iter().filter(|(name, _)| known.contains_key(*name)) {
        sql += &format!(", {name} = {value}");
    }
    // A dirty read of a marker would pass for a commit. The other levels are the user's choice.
    if ISOLATION.iter().any(|name| known.get(*name).is_some_and(|level| level == "READ-UNCOMMITTED")) {
        sql += "; SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ";
    }
    send(connection, &sql).await.map_err(classify)?;
    Ok(known)
}

impl MySql {
    /// Prepares or commits, unless the server is read-only. The inner error says that no replica may have that.
    pub(super) async fn send_replicated(&mut self, sql: &str) -> sqlx::Result<Result<()>> {
        let before = self.server.unacknowledged.last_read();
        let count = before.map(|_| format!("; {}", show_sql("GLOBAL STATUS", &replicas::STATUS))).unwrap_or_default();
        let script = sqlx::raw_sql(AssertSqlSafe(format!("{REFUSE_IF_DEMOTED}; {sql}{count}")));
        let rows = self.connection.fetch_all(script).await?;
        let Some(before) = before else { return Ok(Ok(())) };
        Ok(pairs(&rows).map_err(classify).and_then(|status| match self.server.unacknowledged.note(&status) {
            Some(after) if after != before => {
                Err(Code::ShardUnavailable.error("a wait for a semi-synchronous replica was cut short"))
            }
            _ => Ok(()),
        }))
    }

    pub(super) async fn read_standing(&mut self) -> Result<Standing> {
        // The high bits of `uuid_short` are the second at which the server started.
        let sql = "SELECT @@global.read_only + 0, concat_ws(' ', @@hostname, @@port, @@server_id, uuid_short() >> 24)";
        let own = self.own(sql, &[]).await?.concat();
        // Any user may read these. Oracle's MySQL has none of them.
        let names = ["slaves_running", "slaves_connected", "wsrep_cluster_size"];
        let status = show(&mut self.connection, "GLOBAL STATUS", &[&names[..], &replicas::STATUS].concat()).await?;
        self.server.unacknowledged.note(&status);
        let role = match names.map(|name| status.get(name).is_some_and(|count| count != "0")) {
            [.., true] => Role::Unsafe(
                "that server is in a Galera cluster, which cannot commit in two phases; use a primary with replicas",
            ),
            _ if number(&own, 0) != 0 => Role::Standby("that server is `read_only`, as a replica is"),
            [true, false, _] => Role::WritableReplica,
            _ => Role::Primary { timeline: 0 },
        };
        Ok(Standing { role, incarnation: text(&own, 1).into() })
    }

    /// Lists the settings that break a promise and that no connection can pin, each with its remedy.
    pub(super) async fn unsafe_settings(&mut self) -> Result<Vec<String>> {
        let names = ["innodb_flush_log_at_trx_commit", "log_bin", "sync_binlog", "innodb_force_recovery", "version"];
        let settings = show(&mut self.connection, "GLOBAL VARIABLES", &names).await?;
        let [flush, log_bin, sync_binlog, forced, name] =
            names.map(|name| settings.get(name).map_or("", String::as_str));
        let wanted = show(
            &mut self.connection,
            "GLOBAL VARIABLES",
            &["rpl_semi_sync_master_enabled", "rpl_semi_sync_source_enabled"],
        )
        .await?;
        let has_given_up =
            wanted.values().any(|state| state == "ON") && self.server.unacknowledged.last_read().is_none();
        let version: Vec<u32> = name.split(['.', '-']).take(2).flat_map(str::parse).collect();
        let checks = [
            (
                !matches!(flush, "1" | "3"),
                "a power cut can lose committed transactions: set `innodb_flush_log_at_trx_commit = 1`",
            ),
            (
                log_bin == "ON" && sync_binlog != "1",
                "a power cut can lose committed transactions: set `sync_binlog = 1`",
            ),
            (
                has_given_up,
                "commits no longer wait for a semi-synchronous replica, so a failover can lose them: bring one back, and \
                 raise `rpl_semi_sync_master_timeout`",
            ),
            (forced != "0", "damaged rows may be skipped without an error: restart without `innodb_force_recovery`"),
            (
                name.contains("MariaDB") && version < vec![10, 5],
                "this version rolls back a prepared branch when its client disconnects: use MariaDB 10.5 or later",
            ),
        ];
        Ok(checks.into_iter().filter(|(wrong, _)| *wrong).map(|(_, warning)| warning.into()).collect())
    }
}

//! The dialect of MySQL and MariaDB.

mod catalog;
mod migrations;
mod moves;

use super::dialect::{Dialect, Durability, Grammar, NoLimit, OwnTables, Precedence, Semantics, Syntax, Transactions};

pub const DIALECT: Dialect = Dialect {
    name: "MySQL",
    syntax: Syntax {
        grammar: Grammar::MySql,
        is_always_recursive: false,
        qualifies_assignments: true,
        returns_updates: false,
        quote_mark: "`",
        folds_names: false,
        reads_standard_tokens: false,
        nests_comments: false,
        runs_comments: true,
        needs_space_after_dashes: true,
        has_backslash_escapes: true,
        types_parameters: false,
        has_dual: true,
        names_alias_in_delete: true,
        lock_rows: " FOR UPDATE",
        lock_rows_briefly: " FOR UPDATE NOWAIT",
        strict_insert: "INSERT",
        override_identity: "",
        as_text: "",
        row_list: "",
        count_type: Some("SIGNED"),
        with_clock: Some(|micros| {
            format!("/*M! SET STATEMENT timestamp = {}.{:06} FOR */ ", micros / 1_000_000, micros % 1_000_000)
        }),
        with_stripe: Some(|stride, offset| {
            format!("/*M! SET STATEMENT auto_increment_increment = {stride}, auto_increment_offset = {offset} FOR */ ")
        }),
        matches_pattern: |text| format!("(CONVERT({text} USING utf8mb4) COLLATE utf8mb4_bin) REGEXP ?"),
        compare_bytes: |text| format!("(CONVERT({text} USING utf8mb4) COLLATE utf8mb4_bin)"),
        // A scan would wait for the rows of open transactions.
        delete_by_key: |table| format!("DELETE {table} FROM {table} FORCE INDEX (PRIMARY)"),
        input_text: None,
    },
    semantics: Semantics {
        is_dynamically_typed: false,
        has_text_like_types: true,
        pads_text: true,
        hides_quotient_digits: true,
        has_json_as_text: true,
        collation_follows_expression: false,
        sums_with_correction: false,
        widens_sums: false,
        checks_grouping: false,
        sorts_groups: true,
        sorts_nulls_last: false,
        no_limit: NoLimit::None,
        column_before_alias: Precedence::InGroupsAndAggregates,
        star_shows_generated: false,
        assigns_in_order: true,
        orders_uuids_as_bytes: false,
        indexes_row_comparisons: false,
        equates_text_exactly: |_| false,
        keeps_trailing_spaces: |declared| !declared.starts_with("enum") && !declared.starts_with("set"),
        has_sequences: false,
        locks_what_writes_read: true,
        lists_aggregates: false,
        system_columns: &["_rowid"],
        has_own_objects: false,
    },
    transactions: Transactions {
        durability: Durability::Marked,
        is_embedded: false,
        takes_snapshot_at_begin: false,
        serializes_by_snapshot: false,
        has_atomic_ddl: false,
        lists_all_databases_branches: true,
        caches_lock_waits: true,
        cannot_prepare_notifications: false,
        defer_foreign_keys: None,
        limit_lock_waits: None,
    },
    tables: OwnTables {
        bytes_type: "LONGBLOB",
        text_type: "LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        name_type: "VARCHAR(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        serial_key: "BIGINT AUTO_INCREMENT PRIMARY KEY",
        position_key: "BIGINT PRIMARY KEY",
        unless_claimed: "ON DUPLICATE KEY UPDATE claims = claims + 1",
        create_claims: Some(|name, values, types| {
            format!(
                "CREATE TABLE {name} (owner TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL DEFAULT (''), \
                 claims BIGINT NOT NULL DEFAULT 0, handovers BIGINT NOT NULL DEFAULT 0, UNIQUE ({values})) ENGINE = InnoDB {types}"
            )
        }),
        options: "ENGINE = InnoDB CHARACTER SET ascii COLLATE ascii_bin",
        long_row_options: "ENGINE = InnoDB CHARACTER SET ascii COLLATE ascii_bin",
        locks_keys_by_rows: true,
    },
    catalog: catalog::QUERIES,
    migrations: migrations::MIGRATIONS,
    moves: moves::MOVES,
};

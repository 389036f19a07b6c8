//! The dialect of PostgreSQL.

mod catalog;
mod migrations;
mod moves;
mod text;

pub use text::{input_text, push_input_text};

use super::dialect::{Dialect, Durability, Grammar, NoLimit, OwnTables, Precedence, Semantics, Syntax, Transactions};

pub const DIALECT: Dialect = Dialect {
    name: "PostgreSQL",
    syntax: Syntax {
        grammar: Grammar::Postgres,
        is_always_recursive: false,
        qualifies_assignments: false,
        returns_updates: true,
        quote_mark: "\"",
        folds_names: true,
        reads_standard_tokens: true,
        nests_comments: true,
        runs_comments: false,
        needs_space_after_dashes: false,
        has_backslash_escapes: false,
        types_parameters: true,
        has_dual: false,
        names_alias_in_delete: false,
        lock_rows: " FOR UPDATE",
        lock_rows_briefly: " FOR UPDATE",
        strict_insert: "INSERT",
        override_identity: " OVERRIDING SYSTEM VALUE",
        as_text: "::text",
        row_list: "VALUES ",
        count_type: Some("BIGINT"),
        with_clock: None,
        with_stripe: None,
        matches_pattern: |text| format!("({text}::text COLLATE \"C\") ~ ?"),
        compare_bytes: |text| format!("({text}::text COLLATE \"C\")"),
        delete_by_key: |table| format!("DELETE FROM {table}"),
        input_text: Some(text::input_text),
    },
    semantics: Semantics {
        is_dynamically_typed: false,
        has_text_like_types: false,
        pads_text: false,
        hides_quotient_digits: false,
        has_json_as_text: false,
        collation_follows_expression: false,
        sums_with_correction: false,
        widens_sums: true,
        checks_grouping: true,
        sorts_groups: false,
        sorts_nulls_last: true,
        no_limit: NoLimit::Null,
        column_before_alias: Precedence::Always,
        star_shows_generated: false,
        assigns_in_order: false,
        orders_uuids_as_bytes: true,
        indexes_row_comparisons: true,
        equates_text_exactly: |_| true,
        keeps_trailing_spaces: |declared| ["text", "character varying", "varchar", "citext"].contains(&declared),
        has_sequences: true,
        locks_what_writes_read: false,
        lists_aggregates: true,
        system_columns: &["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"],
        has_own_objects: true,
    },
    transactions: Transactions {
        durability: Durability::Native,
        is_embedded: false,
        takes_snapshot_at_begin: false,
        serializes_by_snapshot: true,
        has_atomic_ddl: true,
        lists_all_databases_branches: false,
        caches_lock_waits: false,
        cannot_prepare_notifications: true,
        defer_foreign_keys: None,
        limit_lock_waits: Some("SET LOCAL lock_timeout ="),
    },
    tables: OwnTables {
        bytes_type: "BYTEA",
        text_type: "TEXT",
        name_type: "VARCHAR(255) COLLATE \"C\"",
        serial_key: "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        position_key: "BIGINT PRIMARY KEY",
        unless_claimed: "ON CONFLICT DO NOTHING",
        create_claims: Some(|name, values, types| {
            format!(
                "CREATE TABLE {name} AS {types}; \
                 ALTER TABLE {name} ADD owner TEXT NOT NULL, ADD claims BIGINT NOT NULL DEFAULT 0, \
                 ADD handovers BIGINT NOT NULL DEFAULT 0, ADD PRIMARY KEY ({values})"
            )
        }),
        options: "",
        long_row_options: "",
        locks_keys_by_rows: false,
    },
    catalog: catalog::QUERIES,
    migrations: migrations::MIGRATIONS,
    moves: moves::MOVES,
};

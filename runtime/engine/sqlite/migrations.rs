//! How SQLite runs a file of schema changes, and describes what it has.

use crate::engine::dialect::Migrations;

pub const MIGRATIONS: Migrations = Migrations {
    // A prepared branch is replayed from its rows, which DDL has none of.
    prepares_ddl: false,
    after_settings: "",
    before_journal: "",
    relation: None,
    invalid_indexes: None,
    definitions: "SELECT t.name, 'column', c.name, lower(c.type) || iif(c.\"notnull\", ' NOT NULL', '') || \
        coalesce(' DEFAULT ' || c.dflt_value, '') || iif(c.pk, ' PRIMARY KEY', '') \
        FROM sqlite_schema t, pragma_table_xinfo(t.name) c WHERE t.type = 'table' \
        UNION ALL SELECT t.name, iif(l.\"unique\", 'unique index', 'index'), l.name, \
        (SELECT group_concat(coalesce(name, 'an expression')) FROM pragma_index_info(l.name)) \
        FROM sqlite_schema t, pragma_index_list(t.name) l WHERE t.type = 'table' \
        UNION ALL SELECT t.name, 'foreign key', k.\"from\", k.\"table\" || ' ' || k.on_delete \
        FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table' \
        UNION ALL SELECT iif(type = 'view', '', tbl_name), type, name, sql FROM sqlite_schema WHERE type IN ('trigger', 'view')",
};

//! Queries of SQLite's catalog.

use crate::engine::dialect::CatalogQueries;

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT 'main', name FROM sqlite_schema WHERE lower(name) = lower(?) AND ? = '' AND type IN ('table', 'view')",
    visible_tables: "SELECT name FROM sqlite_schema WHERE type = 'table' AND substr(name, 1, 7) <> 'sqlite_'",
    all_tables: "SELECT '', name FROM sqlite_schema WHERE type = 'table' AND substr(name, 1, 7) <> 'sqlite_'",
    objects: "SELECT 'aggregate', name, '', '', '' FROM pragma_function_list WHERE type <> 's' \
        UNION ALL SELECT 'trigger', name, tbl_name, sql, replace(sql, char(10), ' ') FROM sqlite_schema WHERE type = 'trigger' \
        UNION ALL SELECT 'removal', t.name, k.\"table\", '', '' \
            FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table' AND k.on_delete = 'CASCADE' \
        UNION ALL SELECT 'cascade', t.name, k.\"table\", \
                coalesce(k.\"to\", (SELECT name FROM pragma_table_info(k.\"table\") WHERE pk = k.seq + 1)) || char(10) || k.\"from\", \
                iif(k.on_update IN ('RESTRICT', 'NO ACTION'), '', 'UPDATE ') || iif(k.on_delete LIKE 'SET%', 'DELETE', '') \
            FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table'",
    view_definition: "SELECT sql, 'main' FROM sqlite_schema WHERE type = 'view' AND ? IN ('', 'main') AND name = ? COLLATE NOCASE",
    estimated_rows: None,
    referrers: "SELECT t.name || ' ' || k.id, '', t.name, k.\"from\", \
            coalesce(k.\"to\", (SELECT name FROM pragma_table_info(k.\"table\") WHERE pk = k.seq + 1)), k.on_delete IN ('RESTRICT', 'NO ACTION') \
        FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table' AND ? = '' AND k.\"table\" = ? COLLATE NOCASE ORDER BY 1",
    reactions: "SELECT 'trigger', name, sql, 'unless suspended' FROM sqlite_schema \
        WHERE type = 'trigger' AND ? = '' AND tbl_name = ? COLLATE NOCASE",
    indexed: "WITH t AS (SELECT ? || ? AS name) SELECT i.name FROM t, pragma_index_list(t.name) l, pragma_index_info(l.name) i \
        WHERE i.seqno = 0 AND NOT l.partial UNION ALL SELECT c.name FROM t, pragma_table_info(t.name) c WHERE c.pk = 1",
    other_triggers: "SELECT name, sql, tbl_name FROM sqlite_schema WHERE type = 'trigger' AND ? = '' AND tbl_name <> ? COLLATE NOCASE",
    plain_unique: "WITH t AS (SELECT ? || ? AS name) SELECT l.name, i.name FROM t, pragma_index_list(t.name) l, pragma_index_info(l.name) i \
        WHERE l.\"unique\" AND NOT l.partial AND l.origin <> 'pk' AND NOT EXISTS (SELECT 1 FROM pragma_index_info(l.name) WHERE cid < 0) \
        UNION ALL SELECT '', c.name FROM t, pragma_table_info(t.name) c WHERE c.pk > 0 ORDER BY 1",
    next_count: None,
};

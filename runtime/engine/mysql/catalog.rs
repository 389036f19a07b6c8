//! Queries of MySQL's catalog.

use crate::engine::dialect::CatalogQueries;

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT table_schema, table_name FROM information_schema.tables \
    WHERE lower(table_name) = lower(?) AND lower(table_schema) = lower(coalesce(nullif(?, ''), database()))",
    visible_tables: "SELECT table_name FROM information_schema.tables WHERE table_schema = database() AND table_type <> 'VIEW'",
    referrers: "SELECT concat(u.constraint_schema, '.', u.constraint_name), if(u.table_schema = database(), '', u.table_schema), \
            u.table_name, u.column_name, u.referenced_column_name, r.delete_rule IN ('RESTRICT', 'NO ACTION') \
        FROM information_schema.key_column_usage u JOIN information_schema.referential_constraints r \
            ON r.constraint_schema = u.constraint_schema AND r.constraint_name = u.constraint_name AND r.table_name = u.table_name \
        WHERE u.referenced_table_schema = coalesce(nullif(?, ''), database()) AND u.referenced_table_name = ? ORDER BY 1",
    reactions: "SELECT 'trigger', trigger_name FROM information_schema.triggers \
        WHERE event_object_schema = coalesce(nullif(?, ''), database()) AND event_object_table = ? AND event_manipulation <> 'UPDATE'",
    indexed: "SELECT column_name FROM information_schema.statistics \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ? AND seq_in_index = 1 AND index_type = 'BTREE'",
    other_triggers: "SELECT trigger_name, action_statement FROM information_schema.triggers \
        WHERE event_object_schema = coalesce(nullif(?, ''), database()) AND event_object_table <> ?",
};

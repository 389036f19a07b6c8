//! Queries of MySQL's catalog.

use crate::engine::dialect::CatalogQueries;

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT table_schema, table_name FROM information_schema.tables \
    WHERE lower(table_name) = lower(?) AND lower(table_schema) = lower(coalesce(nullif(?, ''), database()))",
    visible_tables: "SELECT table_name FROM information_schema.tables WHERE table_schema = database() AND table_type <> 'VIEW'",
    // Only its code tells an aggregate, so a function whose code is hidden counts as one.
    objects: "SELECT 'aggregate', routine_name, '', '', '' FROM information_schema.routines WHERE routine_schema = database() \
            AND routine_type = 'FUNCTION' AND coalesce(lower(routine_definition) LIKE '%fetch%group%next%row%', 1) \
        UNION ALL SELECT 'function', routine_name, '', routine_definition, '' FROM information_schema.routines \
            WHERE routine_schema = database() \
        UNION ALL SELECT 'view', table_name, '', view_definition, '' FROM information_schema.views WHERE table_schema = database() \
        UNION ALL SELECT 'trigger', trigger_name, event_object_table, action_statement, event_manipulation \
            FROM information_schema.triggers WHERE event_object_schema = database() \
        UNION ALL SELECT 'cascade', u.table_name, u.referenced_table_name, concat(u.referenced_column_name, '\n', u.column_name), \
                concat(if(r.update_rule IN ('RESTRICT', 'NO ACTION'), '', 'UPDATE '), if(r.delete_rule LIKE 'SET%', 'DELETE', '')) \
            FROM information_schema.key_column_usage u JOIN information_schema.referential_constraints r \
                ON r.constraint_name = u.constraint_name AND r.table_name = u.table_name \
            WHERE u.table_schema = database() AND r.constraint_schema = database() AND u.referenced_table_name IS NOT NULL",
    view_definition: "SELECT view_definition, table_schema FROM information_schema.views \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ?",
    estimated_rows: Some(
        "SELECT table_rows FROM information_schema.tables WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ?",
    ),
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

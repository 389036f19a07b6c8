//! Queries of MySQL's catalog.

use crate::engine::dialect::CatalogQueries;

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT table_schema, table_name FROM information_schema.tables \
    WHERE lower(table_name) = lower(?) AND lower(table_schema) = lower(coalesce(nullif(?, ''), database()))",
    visible_tables: "SELECT table_name FROM information_schema.tables WHERE table_schema = database() AND table_type <> 'VIEW'",
    all_tables: "SELECT '', table_name FROM information_schema.tables \
        WHERE table_schema = database() AND table_type NOT IN ('VIEW', 'SEQUENCE')",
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
    reactions: "WITH t AS (SELECT coalesce(nullif(?, ''), database()) AS place, ? AS name) \
        SELECT 'trigger', trigger_name, action_statement, 'unless suspended' FROM information_schema.triggers, t \
        WHERE event_object_schema = t.place AND event_object_table = t.name AND event_manipulation <> 'UPDATE' \
        UNION ALL SELECT 'history of', table_name, '', 'always' FROM information_schema.tables, t \
        WHERE table_schema = t.place AND table_name = t.name AND table_type = 'SYSTEM VERSIONED'",
    indexed: "SELECT column_name FROM information_schema.statistics \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ? AND seq_in_index = 1 AND index_type = 'BTREE'",
    other_triggers: "SELECT trigger_name, action_statement, event_object_table FROM information_schema.triggers \
        WHERE event_object_schema = coalesce(nullif(?, ''), database()) AND event_object_table <> ?",
    plain_unique: "SELECT index_name, column_name FROM (SELECT index_name, column_name, seq_in_index, \
        sum(sub_part IS NOT NULL OR column_name IS NULL) OVER (PARTITION BY index_name) AS parts FROM information_schema.statistics \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ? AND non_unique = 0) AS s \
        WHERE parts = 0 ORDER BY index_name, seq_in_index",
    next_count: Some(
        "SELECT auto_increment FROM information_schema.tables \
         WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ?",
    ),
};

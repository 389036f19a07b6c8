//! How MySQL runs a file of schema changes, and describes what it has.

use crate::engine::dialect::Migrations;

pub const MIGRATIONS: Migrations = Migrations {
    prepares_ddl: false,
    // A dump names the character set in which each trigger was written, and the text is UTF-8 by now.
    after_settings: "SET character_set_client = utf8mb4, character_set_results = utf8mb4, autocommit = 1",
    before_journal: "",
    relation: None,
    invalid_indexes: None,
    definitions: "SELECT c.table_name, 'column', column_name, concat_ws(' ', column_type, collation_name, \
        if(is_nullable = 'NO', 'NOT NULL', NULL), concat('DEFAULT ', replace(column_default, concat('`', database(), '`.'), '')), \
        nullif(extra, '')) FROM information_schema.columns c WHERE c.table_schema = database() \
        AND c.table_name NOT IN (SELECT table_name FROM information_schema.views WHERE table_schema = database()) \
        UNION ALL SELECT table_name, if(non_unique, 'index', 'unique index'), index_name, \
        group_concat(concat_ws(' ', column_name, sub_part) ORDER BY seq_in_index) FROM information_schema.statistics \
        WHERE table_schema = database() GROUP BY table_name, non_unique, index_name \
        UNION ALL SELECT table_name, 'foreign key', group_concat(column_name ORDER BY ordinal_position), \
        concat(referenced_table_name, ' ', group_concat(referenced_column_name ORDER BY ordinal_position)) \
        FROM information_schema.key_column_usage WHERE table_schema = database() AND referenced_table_name IS NOT NULL \
        GROUP BY table_name, constraint_name, referenced_table_name \
        UNION ALL SELECT table_name, 'check', constraint_name, '' FROM information_schema.table_constraints \
        WHERE table_schema = database() AND constraint_type = 'CHECK' \
        UNION ALL SELECT table_name, 'setting', 'engine', engine FROM information_schema.tables \
        WHERE table_schema = database() AND engine IS NOT NULL \
        UNION ALL SELECT event_object_table, 'trigger', trigger_name, concat_ws(' ', action_timing, event_manipulation, action_statement) \
        FROM information_schema.triggers WHERE event_object_schema = database() \
        UNION ALL SELECT '', 'view', table_name, replace(view_definition, concat('`', database(), '`.'), '') \
        FROM information_schema.views WHERE table_schema = database() \
        UNION ALL SELECT '', lower(routine_type), routine_name, routine_definition FROM information_schema.routines \
        WHERE routine_schema = database()",
};

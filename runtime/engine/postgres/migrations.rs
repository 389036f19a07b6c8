//! How PostgreSQL runs a file of schema changes, and describes what it has.

use super::catalog::about_postgres_table;
use crate::engine::dialect::Migrations;

pub const MIGRATIONS: Migrations = Migrations {
    prepares_ddl: true,
    after_settings: "",
    before_journal: "RESET ROLE; RESET search_path",
    relation: Some(about_postgres_table!(
        ", roots AS (WITH RECURSIVE up AS (SELECT oid::oid, 0 AS depth FROM t \
         UNION ALL SELECT inhparent, depth + 1 FROM up JOIN pg_inherits ON inhrelid = up.oid AND inhseqno = 1) \
         SELECT oid FROM up ORDER BY depth DESC LIMIT 1) \
         SELECT CASE WHEN c.relkind IN ('r', 'p', 'f') THEN 'table' ELSE 'other' END, \
         CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname::text END, c.relname::text \
         FROM roots JOIN pg_class c ON c.oid = roots.oid JOIN pg_namespace n ON n.oid = c.relnamespace"
    )),
    // The index of a partitioned table is rightly invalid until each partition has one.
    invalid_indexes: Some(about_postgres_table!(
        "SELECT format('%I.%I', n.nspname, c.relname), c.relname::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid \
         JOIN pg_namespace n ON n.oid = c.relnamespace WHERE indrelid IN (SELECT oid FROM t) AND NOT indisvalid AND c.relkind = 'i'"
    )),
    // Sequences are left out, since shards that draw on one themselves each have their own stripe of it.
    definitions: "WITH r AS (SELECT c.oid, c.relkind, c.relrowsecurity, c.relpartbound, c.oid::regclass::text AS name, \
        coalesce(pg_partition_root(c.oid), c.oid)::regclass::text AS root FROM pg_class c \
        WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm') AND c.relpersistence <> 't'), \
        own AS (SELECT * FROM r WHERE relkind IN ('r', 'p')) \
        SELECT root, 'column', attname::text, concat_ws(' ', format_type(atttypid, atttypmod), \
        'COLLATE ' || nullif(o.collname::text, 'default'), CASE WHEN attnotnull THEN 'NOT NULL' END, \
        'DEFAULT ' || pg_get_expr(adbin, adrelid), CASE WHEN attidentity <> '' THEN 'AS IDENTITY' END) \
        FROM own JOIN pg_attribute ON attrelid = own.oid LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum \
        LEFT JOIN pg_collation o ON o.oid = attcollation WHERE attnum > 0 AND NOT attisdropped AND name = root \
        UNION ALL SELECT root, 'partition', name, pg_get_expr(relpartbound, oid) FROM own WHERE name <> root \
        UNION ALL SELECT root, 'constraint', conname::text, pg_get_constraintdef(k.oid) \
        FROM own JOIN pg_constraint k ON conrelid = own.oid WHERE conislocal AND conparentid = 0 AND contype NOT IN ('t', 'n') \
        UNION ALL SELECT root, CASE WHEN indisunique THEN 'unique index' ELSE 'index' END, indexrelid::regclass::text, \
        pg_get_indexdef(indexrelid) || CASE WHEN indisvalid THEN '' ELSE ' (invalid)' END FROM own JOIN pg_index ON indrelid = own.oid \
        WHERE NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = indrelid AND contype <> 'f') \
        AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = indexrelid) \
        UNION ALL SELECT root, 'trigger', tgname::text, pg_get_triggerdef(g.oid) || CASE tgenabled WHEN 'D' THEN ' (disabled)' ELSE '' END \
        FROM own JOIN pg_trigger g ON tgrelid = own.oid WHERE NOT tgisinternal AND name = root \
        UNION ALL SELECT root, 'rule', rulename::text, pg_get_ruledef(w.oid) FROM own JOIN pg_rewrite w ON ev_class = own.oid \
        UNION ALL SELECT root, 'policy', polname::text, concat_ws(' ', polcmd, pg_get_expr(polqual, polrelid), \
        pg_get_expr(polwithcheck, polrelid)) FROM own JOIN pg_policy ON polrelid = own.oid \
        UNION ALL SELECT root, 'setting', 'row security', 'on' FROM own WHERE relrowsecurity AND name = root \
        UNION ALL SELECT '', 'view', name, pg_get_viewdef(oid) FROM r WHERE relkind IN ('v', 'm') \
        UNION ALL SELECT '', 'function', oid::regprocedure::text, pg_get_functiondef(oid) FROM pg_proc \
        WHERE oid >= 16384 AND prokind <> 'a' \
        UNION ALL SELECT '', 'type', enumtypid::regtype::text, string_agg(enumlabel, ', ' ORDER BY enumsortorder) \
        FROM pg_enum GROUP BY enumtypid \
        UNION ALL SELECT '', 'domain', oid::regtype::text, concat_ws(' ', format_type(typbasetype, typtypmod), \
        (SELECT string_agg(pg_get_constraintdef(k.oid), ' ' ORDER BY conname) FROM pg_constraint k WHERE contypid = y.oid)) \
        FROM pg_type y WHERE oid >= 16384 AND typtype = 'd'",
};

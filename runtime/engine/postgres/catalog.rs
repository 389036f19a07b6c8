//! Queries of PostgreSQL's catalog.

use crate::engine::dialect::CatalogQueries;

macro_rules! about_postgres_table {
    ($sql:literal) => {
        concat!(
            "WITH t AS (SELECT to_regclass(concat_ws('.', quote_ident(nullif(?, '')), quote_ident(?))) AS oid), ",
            "family AS (SELECT oid FROM t UNION SELECT relid FROM t, pg_partition_tree(t.oid)) ",
            $sql
        )
    };
}

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT n.nspname::text, c.relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    WHERE lower(c.relname) = lower(?) AND c.relkind IN ('r', 'p', 'v', 'm', 'f') \
    AND coalesce(lower(n.nspname) = nullif(?, ''), pg_table_is_visible(c.oid)) ORDER BY c.relname <> lower(c.relname)",
    visible_tables: "SELECT relname::text FROM pg_class WHERE relkind IN ('r', 'p') AND NOT relispartition AND pg_table_is_visible(oid) \
                 AND relnamespace <> 'pg_catalog'::regnamespace",
    referrers: about_postgres_table!(
        "SELECT k.oid::text, CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname::text END, c.relname::text, \
            own.attname::text, theirs.attname::text, k.confdeltype IN ('a', 'r') \
        FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid JOIN pg_namespace n ON n.oid = c.relnamespace \
            CROSS JOIN unnest(k.conkey, k.confkey) u (own, theirs) \
            JOIN pg_attribute own ON own.attrelid = k.conrelid AND own.attnum = u.own \
            JOIN pg_attribute theirs ON theirs.attrelid = k.confrelid AND theirs.attnum = u.theirs \
        WHERE k.confrelid IN (SELECT oid FROM family) AND k.conparentid = 0 ORDER BY 1"
    ),
    reactions: about_postgres_table!(
        "SELECT 'trigger', tgname::text FROM pg_trigger \
            WHERE tgrelid IN (SELECT oid FROM family) AND NOT tgisinternal AND tgtype & 12 <> 0 AND tgenabled IN ('O', 'A') \
        UNION ALL SELECT 'child table', c.relname::text FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid \
            WHERE inhparent IN (SELECT oid FROM family) AND NOT c.relispartition \
        UNION ALL SELECT 'rule', rulename::text FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM family) \
        UNION ALL SELECT 'row security of', relname::text FROM pg_class WHERE oid IN (SELECT oid FROM t) AND row_security_active(oid)"
    ),
    indexed: about_postgres_table!(
        "SELECT a.attname::text FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0] \
            JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am m ON m.oid = c.relam \
        WHERE i.indrelid IN (SELECT oid FROM t) AND i.indpred IS NULL AND m.amname = 'btree'"
    ),
    other_triggers: about_postgres_table!(
        "SELECT tgname::text, p.prosrc FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid \
        WHERE NOT tgisinternal AND tgenabled <> 'D' AND tgrelid NOT IN (SELECT oid FROM family)"
    ),
};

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

pub(super) use about_postgres_table;

pub const QUERIES: CatalogQueries = CatalogQueries {
    find_table: "SELECT n.nspname::text, c.relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    WHERE lower(c.relname) = lower(?) AND c.relkind IN ('r', 'p', 'v', 'm', 'f') \
    AND coalesce(lower(n.nspname) = nullif(?, ''), pg_table_is_visible(c.oid)) ORDER BY c.relname <> lower(c.relname)",
    visible_tables: "SELECT relname::text FROM pg_class WHERE relkind IN ('r', 'p') AND NOT relispartition AND pg_table_is_visible(oid) \
                 AND relnamespace <> 'pg_catalog'::regnamespace",
    all_tables: "SELECT CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE nspname::text END, relname::text FROM pg_class c \
        JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= 16384",
    // A function whose body has been parsed has no text, and its dependencies stand in for that, as they do for a view,
    // whose text could wait for a lock. A user's aggregate is listed as a function too, so that no merge takes it apart. An
    // extension's is not, since it means what the built-in one of its name does.
    objects: "SELECT 'aggregate', proname::text, '', '', '' FROM pg_proc WHERE prokind = 'a' \
        UNION ALL SELECT 'function', proname::text, '', CASE WHEN lanname NOT IN ('c', 'internal') THEN concat(prosrc, \
                (SELECT string_agg(CASE refclassid WHEN 'pg_class'::regclass THEN ' from ' || refobjid::regclass \
                    ELSE ' ' || refobjid::regproc || '()' END, '') FROM pg_depend WHERE prosrc = '' AND classid = p.tableoid \
                    AND objid = p.oid AND refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass))) END, '' \
            FROM pg_proc p JOIN pg_language l ON l.oid = prolang \
            WHERE pronamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema') AND NOT (prokind = 'a' \
                AND EXISTS (SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')) \
        UNION ALL SELECT 'view', relname::text, '', string_agg(CASE refclassid WHEN 'pg_class'::regclass \
                THEN ' from ' || refobjid::regclass ELSE ' ' || refobjid::regproc || '()' END, ''), '' \
            FROM pg_class c JOIN pg_rewrite r ON ev_class = c.oid JOIN pg_depend ON classid = r.tableoid AND objid = r.oid \
            WHERE relkind = 'v' AND c.oid >= 16384 AND refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass) GROUP BY c.oid, relname \
        UNION ALL SELECT 'trigger', tgname::text, relname::text, proname || '()', concat_ws(' ', \
                CASE WHEN tgtype & 4 <> 0 THEN 'INSERT' END, CASE WHEN tgtype & 8 <> 0 THEN 'DELETE' END, \
                CASE WHEN tgtype & 16 <> 0 THEN 'UPDATE' END) \
            FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid \
            WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') \
        UNION ALL SELECT 'sequence', s.relname::text, coalesce(t.relname::text, ''), '', s.oid::regclass::text FROM pg_class s \
        LEFT JOIN pg_depend d ON d.refclassid = s.tableoid AND d.refobjid = s.oid AND d.classid = 'pg_attrdef'::regclass \
        LEFT JOIN pg_attrdef a ON a.oid = d.objid \
        LEFT JOIN pg_depend i ON i.classid = s.tableoid AND i.objid = s.oid AND i.deptype = 'i' \
        LEFT JOIN pg_class t ON t.oid = coalesce(a.adrelid, i.refobjid) WHERE s.relkind = 'S' \
            AND NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = s.oid AND seqcycle) \
        UNION ALL SELECT 'rule', rulename::text, relname::text, pg_get_ruledef(r.oid), \
                CASE ev_type WHEN '2' THEN 'UPDATE' WHEN '3' THEN 'INSERT' ELSE 'DELETE' END \
            FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE ev_type <> '1' AND c.oid >= 16384 AND ev_enabled IN ('O', 'A') \
        UNION ALL SELECT 'removal', c.relname::text, p.relname::text, '', '' \
            FROM pg_constraint JOIN pg_class c ON c.oid = conrelid JOIN pg_class p ON p.oid = confrelid WHERE confdeltype = 'c' \
        UNION ALL SELECT 'cascade', c.relname::text, p.relname::text, theirs.attname || chr(10) || own.attname, concat_ws(' ', \
                CASE WHEN confupdtype NOT IN ('a', 'r') THEN 'UPDATE' END, CASE WHEN confdeltype IN ('n', 'd') THEN 'DELETE' END) \
            FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid JOIN pg_class p ON p.oid = confrelid \
                CROSS JOIN unnest(conkey, confkey) u (own, theirs) \
                JOIN pg_attribute own ON own.attrelid = conrelid AND own.attnum = u.own \
                JOIN pg_attribute theirs ON theirs.attrelid = confrelid AND theirs.attnum = u.theirs \
            WHERE confupdtype NOT IN ('a', 'r') OR confdeltype IN ('n', 'd') AND (to_jsonb(k) -> 'confdelsetcols' IS NULL \
                OR to_jsonb(k) -> 'confdelsetcols' = 'null' OR to_jsonb(k) -> 'confdelsetcols' @> to_jsonb(u.own))",
    view_definition: about_postgres_table!(
        "SELECT pg_get_viewdef(oid), '' FROM pg_class WHERE oid IN (SELECT oid FROM t) AND relkind = 'v'"
    ),
    // A table that has never been analysed has no count, and its size stands in for that.
    estimated_rows: Some(about_postgres_table!(
        "SELECT sum(CASE WHEN reltuples > 0 THEN reltuples ELSE pg_relation_size(oid) / 100 END)::bigint \
        FROM pg_class WHERE oid IN (SELECT oid FROM family) AND relkind = 'r'"
    )),
    referrers: about_postgres_table!(
        "SELECT k.oid::text, CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname::text END, c.relname::text, \
            own.attname::text, theirs.attname::text, k.confdeltype IN ('a', 'r') \
        FROM pg_constraint k JOIN pg_class c ON c.oid = coalesce(pg_partition_root(k.conrelid), k.conrelid) \
         JOIN pg_namespace n ON n.oid = c.relnamespace \
            CROSS JOIN unnest(k.conkey, k.confkey) u (own, theirs) \
            JOIN pg_attribute own ON own.attrelid = k.conrelid AND own.attnum = u.own \
            JOIN pg_attribute theirs ON theirs.attrelid = k.confrelid AND theirs.attnum = u.theirs \
        WHERE k.confrelid IN (SELECT oid FROM family) AND k.conparentid = 0 ORDER BY 1"
    ),
    // The role that suspends triggers wakes those meant for replicas, and skips the late check of a deferrable index.
    reactions: about_postgres_table!(
        "SELECT 'trigger', tgname::text, '', \
         CASE tgenabled WHEN 'O' THEN 'unless suspended' WHEN 'R' THEN 'if suspended' ELSE 'always' END FROM pg_trigger \
         WHERE tgrelid IN (SELECT oid FROM family) AND NOT tgisinternal AND tgtype & 12 <> 0 AND tgenabled <> 'D' \
         UNION ALL SELECT 'rule', rulename::text, '', \
         CASE ev_enabled WHEN 'O' THEN 'unless suspended' WHEN 'R' THEN 'if suspended' ELSE 'always' END FROM pg_rewrite \
         WHERE ev_class IN (SELECT oid FROM family) AND ev_type IN ('3', '4') AND ev_enabled <> 'D' \
         UNION ALL SELECT 'deferrable constraint', conname::text, (SELECT string_agg(lower(attname), ',') FROM pg_attribute \
         WHERE attrelid = conrelid AND attnum = ANY (conkey)), 'if suspended' FROM pg_constraint \
         WHERE conrelid IN (SELECT oid FROM family) AND contype IN ('p', 'u', 'x') AND condeferrable \
         UNION ALL SELECT 'child table', c.relname::text, '', 'always' FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid \
         WHERE inhparent IN (SELECT oid FROM family) AND NOT c.relispartition \
         UNION ALL SELECT 'row security of', relname::text, '', 'always' FROM pg_class \
         WHERE oid IN (SELECT oid FROM t) AND row_security_active(oid)"
    ),
    indexed: about_postgres_table!(
        "SELECT a.attname::text FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0] \
            JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am m ON m.oid = c.relam \
        WHERE i.indrelid IN (SELECT oid FROM t) AND i.indpred IS NULL AND m.amname = 'btree'"
    ),
    other_triggers: about_postgres_table!(
        "SELECT tgname::text, p.prosrc, c.relname::text FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid \
         JOIN pg_class c ON c.oid = coalesce(pg_partition_root(tgrelid), tgrelid) \
         WHERE NOT tgisinternal AND tgenabled <> 'D' AND tgrelid NOT IN (SELECT oid FROM family)"
    ),
    plain_unique: about_postgres_table!(
        "SELECT i.indexrelid::text, a.attname::text FROM pg_index i \
         CROSS JOIN unnest(i.indkey[0:i.indnkeyatts - 1]) WITH ORDINALITY k (number, position) \
         JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.number \
         WHERE i.indrelid IN (SELECT oid FROM t) AND i.indisunique AND i.indisvalid AND i.indpred IS NULL \
         AND i.indexprs IS NULL ORDER BY i.indexrelid, k.position"
    ),
    next_count: None,
};

//! What PostgreSQL needs to take a row as it is.

use super::catalog::about_postgres_table;
use crate::engine::dialect::Moves;

pub const MOVES: Moves = Moves {
    privilege: Some("a superuser, or `GRANT SET ON PARAMETER session_replication_role` for Shardwright's user"),
    guards_triggers: false,
    ignores_foreign_keys: true,
    references: about_postgres_table!(
        "SELECT k.oid::text, CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname::text END, c.relname::text, \
         own.attname::text, theirs.attname::text, k.convalidated \
         FROM pg_constraint k JOIN pg_class c ON c.oid = k.confrelid JOIN pg_namespace n ON n.oid = c.relnamespace \
         CROSS JOIN unnest(k.conkey, k.confkey) u (own, theirs) \
         JOIN pg_attribute own ON own.attrelid = k.conrelid AND own.attnum = u.own \
         JOIN pg_attribute theirs ON theirs.attrelid = k.confrelid AND theirs.attnum = u.theirs \
         WHERE k.conrelid IN (SELECT oid FROM family) AND k.conparentid = 0 ORDER BY 1"
    ),
    // Even a validated check may fail later, since nothing makes its functions keep their results.
    broken_rules: Some(about_postgres_table!(
        ", domains AS (WITH RECURSIVE d AS (SELECT attname, atttypid AS type FROM pg_attribute \
         WHERE attrelid IN (SELECT oid FROM t) AND attnum > 0 AND NOT attisdropped \
         UNION SELECT attname, typbasetype FROM d JOIN pg_type y ON y.oid = d.type WHERE typtype = 'd') SELECT * FROM d) \
         SELECT format('the check `%s`', conname), format('(%s) IS FALSE', pg_get_expr(conbin, conrelid)) || \
         CASE WHEN conrelid IN (SELECT oid FROM t) THEN '' \
         ELSE format(' AND (%s)', coalesce(pg_get_partition_constraintdef(conrelid), 'true')) END \
         FROM pg_constraint WHERE conrelid IN (SELECT oid FROM family) AND contype = 'c' AND conislocal \
         UNION ALL SELECT format('the check `%s` of the domain of `%s`', conname, attname), \
         format('(SELECT %s FROM (SELECT t.%I AS value) AS v) IS FALSE', pg_get_expr(conbin, 0), attname) \
         FROM domains JOIN pg_constraint ON contypid = domains.type AND contype = 'c' \
         UNION ALL SELECT format('the expression that generates `%s`', attname), \
         format('t.%I::text IS DISTINCT FROM (%s)::%s::text', attname, pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod)) \
         FROM pg_attribute JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum \
         WHERE attrelid IN (SELECT oid FROM t) AND attgenerated = 's' \
         UNION ALL SELECT 'the bounds of every partition', format('(%s) IS NOT TRUE', \
         coalesce(string_agg(format('(%s)', coalesce(pg_get_partition_constraintdef(relid), 'true')), ' OR ') \
         FILTER (WHERE isleaf), 'false')) FROM t, pg_partition_tree(t.oid) HAVING count(*) > 0"
    )),
    outside_state: Some(about_postgres_table!(
        "SELECT format('a large object in `%s`', attname), \
         format('EXISTS (SELECT FROM pg_largeobject_metadata l WHERE l.oid = %s)', \
         format(CASE WHEN y.typelem = 0 AND y.typcategory <> 'A' THEN 't.%I' ELSE 'ANY (t.%I::oid[])' END, attname)) \
         FROM pg_attribute JOIN pg_type y ON y.oid = atttypid LEFT JOIN pg_type e ON e.oid = y.typelem \
         WHERE attrelid IN (SELECT oid FROM t) AND attnum > 0 AND NOT attisdropped \
         AND 'oid'::regtype IN (y.oid, y.typbasetype, e.oid, e.typbasetype)"
    )),
    unseen_state: Some("SELECT 'large objects' WHERE EXISTS (SELECT FROM pg_largeobject_metadata)"),
};

//! Describes a table from PostgreSQL's catalog.

use super::connection::Postgres;
use crate::engine::Engine;
use crate::error::Result;
use crate::shards::data::{Column, Counter, Table, TableKind, number, text, unique_indexes};
use crate::value::{Alphabet, ColumnType, Value};

const COLUMNS: &str = "SELECT a.attname::text, \
        CASE t.typtype WHEN 'e' THEN 'text' WHEN 'd' THEN format_type(t.typbasetype, t.typtypmod) \
            ELSE format_type(a.atttypid, a.atttypmod) END, \
        coalesce(pg_get_expr(d.adbin, d.adrelid), t.typdefault), a.attidentity <> '', \
        t.typname = 'citext' OR NOT coalesce(o.collisdeterministic, true), c.relkind::text, c.relpersistence::text, \
        EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid), \
        EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tginitdeferred), \
        c.relhasrules OR (c.relhastriggers OR c.relhassubclass) \
            AND EXISTS (SELECT FROM pg_trigger WHERE tgdeferrable OR NOT tgisinternal), \
        format_type(CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END, -1), a.attnotnull, a.attgenerated <> '', \
        CASE o.collname WHEN 'default' THEN (SELECT concat_ws(' ', datcollate, to_jsonb(b) ->> 'daticulocale', \
            to_jsonb(b) ->> 'datlocale') FROM pg_database b WHERE datname = current_database()) ELSE o.collname::text END, \
        NOT coalesce(o.collisdeterministic, true), format_type(a.atttypid, a.atttypmod), a.attidentity = 'a', \
    (SELECT min(seqrelid::regclass::text) FROM pg_sequence, pg_depend WHERE NOT seqcycle \
    AND (classid = d.tableoid AND objid = d.oid AND refobjid = seqrelid \
    OR refclassid = c.tableoid AND refobjid = c.oid AND refobjsubid = a.attnum AND objid = seqrelid AND deptype = 'i')) \
    FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid JOIN pg_type t ON t.oid = a.atttypid \
        LEFT JOIN pg_attrdef d ON d.adrelid = c.oid AND d.adnum = a.attnum \
        LEFT JOIN pg_collation o ON o.oid = a.attcollation \
    WHERE c.oid = to_regclass(?) AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum";

const UNIQUE: &str = "SELECT i.indexrelid::text, a.attname::text \
    FROM pg_index i LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1]) \
    WHERE i.indrelid = to_regclass(?) AND i.indisunique ORDER BY 1";

pub const VIEWS: &str = "SELECT relname::text, pg_get_viewdef(oid) FROM pg_class \
    WHERE relkind IN ('v', 'm') AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema') \
    UNION ALL SELECT c.relname::text, p.relname::text \
    FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid JOIN pg_class p ON p.oid = inhparent WHERE c.relkind IN ('r', 'p')";

/// Only functions whose code is SQL are read. What has no code as text gets it from its dependencies. A view that takes
/// writes has one base table, which is the first other table in its query tree. Asking whether it does takes a lock, and
/// so is done only if that can matter.
pub const HAZARDS: &str = "WITH r AS (SELECT oid, oid::regclass::text AS name, relkind, \
            relkind = 'f' OR relkind = 'r' AND relpersistence = 'u' AS is_unsafe FROM pg_class \
        WHERE relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')), \
    uses AS NOT MATERIALIZED (SELECT classid, objid, refobjid, CASE refclassid WHEN 'pg_class'::regclass \
        THEN 'into ' || refobjid::regclass ELSE refobjid::regproc || '()' END AS code FROM pg_depend \
        WHERE refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass)) \
    SELECT 'table', name, CASE relkind WHEN 'f' THEN 'a foreign table' ELSE 'an UNLOGGED table' END, '', '' FROM r WHERE is_unsafe \
    UNION ALL SELECT 'child table', name, inhrelid::regclass::text, '', '' FROM pg_inherits JOIN r ON r.oid = inhparent \
        WHERE relkind IN ('r', 'p') \
    UNION ALL SELECT 'foreign key', name, conrelid::regclass::text, '', \
            concat(CASE WHEN confdeltype NOT IN ('a', 'r') THEN 'DELETE' END, CASE WHEN confupdtype NOT IN ('a', 'r') THEN 'UPDATE' END) \
        FROM pg_constraint JOIN r ON r.oid = confrelid WHERE confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r') \
    UNION ALL SELECT 'base table', name, (SELECT m[1]::oid::regclass::text FROM regexp_matches(ev_action::text, ':relid ([0-9]+)', 'g') m \
            WHERE m[1]::oid NOT IN (0, r.oid) LIMIT 1), '', '' FROM pg_rewrite JOIN r ON r.oid = ev_class \
        WHERE CASE WHEN relkind = 'v' AND ev_type = '1' AND EXISTS (SELECT FROM r WHERE is_unsafe) \
            THEN pg_relation_is_updatable(r.oid, false) <> 0 END \
    UNION ALL SELECT 'rule', name, rulename::text, concat(CASE WHEN ev_action::text LIKE '%{NOTIFY%' THEN 'notify' END, '; ', \
            (SELECT string_agg(code, ' ') FROM uses WHERE classid = w.tableoid AND objid = w.oid AND refobjid <> r.oid)), \
            CASE ev_type WHEN '2' THEN 'UPDATE' WHEN '3' THEN 'INSERT' ELSE 'DELETE' END \
        FROM pg_rewrite w JOIN r ON r.oid = ev_class WHERE ev_type <> '1' \
    UNION ALL SELECT 'trigger', name, tgname::text, proname || '()', concat('ON', CASE WHEN tgtype & 4 <> 0 THEN 'INSERT' END, \
            CASE WHEN tgtype & 8 <> 0 THEN 'DELETE' END, CASE WHEN tgtype & 16 <> 0 THEN 'UPDATE' END) \
        FROM pg_trigger JOIN r ON r.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') \
    UNION ALL SELECT 'function', proname::text, proname::text, concat(prosrc, chr(10), \
            (SELECT string_agg(code, ' ') FROM uses WHERE prosrc = '' AND classid = p.tableoid AND objid = p.oid)), '' \
        FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE lanname IN ('sql', 'plpgsql') \
        AND (provolatile = 'v' OR prorettype = 'trigger'::regtype) \
        AND pronamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')";

/// A foreign key that only restricts makes the move fail, which is safe.
pub const REACTIONS: &str = "WITH t AS (SELECT to_regclass(?) AS oid), \
        family AS (SELECT oid FROM t UNION SELECT relid FROM t, pg_partition_tree(t.oid)) \
    SELECT 'trigger', tgname::text FROM pg_trigger WHERE tgrelid IN (SELECT oid FROM family) AND NOT tgisinternal \
    UNION ALL SELECT 'child table', c.relname::text FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid \
        WHERE inhparent IN (SELECT oid FROM family) AND NOT c.relispartition \
    UNION ALL SELECT 'rule', rulename::text FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM family) \
    UNION ALL SELECT 'foreign key', conname::text FROM pg_constraint \
        WHERE confrelid IN (SELECT oid FROM family) AND (confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r'))";

pub fn quoted(schema: Option<&str>, table: &str) -> String {
    schema.into_iter().chain([table]).map(|part| Engine::Postgres.quote(part)).collect::<Vec<_>>().join(".")
}

/// A default that only casts a sequence's next value counts as that value.
fn counter(row: &[Value]) -> Option<Counter> {
    let call = text(row, 2).trim_start_matches('(').strip_prefix("nextval('");
    let after = call.and_then(|call| call.split_once("'::regclass)")).map(|(_, after)| after);
    let is_cast = |after: &str| after.strip_prefix(")::").is_some_and(|name| name.chars().all(char::is_alphabetic));
    let counts = number(row, 3) == 1 || after.is_some_and(|after| after.is_empty() || is_cast(after));
    let sequence = Some(text(row, 17)).filter(|sequence| counts && !sequence.is_empty())?;
    Some(Counter { sequence: Some(sequence.into()), is_always: number(row, 16) == 1 })
}

fn column(row: &[Value]) -> Column {
    let declared = text(row, 1);
    let plain = Column::new(text(row, 0), ColumnType::parse(declared), text(row, 2));
    // A collation that is not deterministic may ignore anything, even punctuation and the zeros before a number.
    Column {
        element: declared.strip_suffix("[]").map(ColumnType::parse),
        varying_default: plain.varying_default || number(row, 3) == 1,
        case_blind: number(row, 4) == 1,
        alphabet: if number(row, 14) == 1 { Alphabet::Empty } else { Alphabet::Unicode },
        sql_type: text(row, 10).into(),
        exact_type: Some(text(row, 15).into()),
        nullable: number(row, 11) == 0,
        generated: number(row, 12) == 1,
        collation: text(row, 13).into(),
        counter: counter(row),
        ..plain
    }
}

pub async fn describe(session: &mut Postgres, schema: Option<&str>, table: &str) -> Result<Option<Table>> {
    let quoted = quoted(schema, table);
    let rows = session.own(COLUMNS, &[&quoted]).await?;
    let Some(first) = rows.first() else { return Ok(None) };
    let kind = match (text(first, 5), text(first, 6)) {
        ("v" | "m", _) => TableKind::View(String::new()),
        ("f", _) => TableKind::NotTransactional("a foreign table".into()),
        (_, "u") => TableKind::NotTransactional("an UNLOGGED table".into()),
        _ if number(first, 7) == 1 => TableKind::View(String::new()),
        _ => TableKind::Plain,
    };
    let unique = unique_indexes(&session.own(UNIQUE, &[&quoted]).await?);
    Ok(Some(Table {
        name: table.into(),
        kind,
        unsafe_reach: Vec::new(),
        columns: rows.iter().map(|row| column(row)).collect(),
        unique,
        defers_checks: number(first, 8) == 1,
        can_share: number(first, 9) == 0,
    }))
}

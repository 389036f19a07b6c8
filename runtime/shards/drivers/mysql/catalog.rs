//! Describes a table from `information_schema`.

use super::connection::MySql;
use crate::error::{Code, Result};
use crate::shards::data::{Column, Counter, Table, TableKind, text, unique_indexes};
use crate::value::Zone;
use crate::value::{Alphabet, ColumnType, Value};

const KIND: &str = "SELECT t.table_type, t.engine, e.xa FROM information_schema.tables t \
    LEFT JOIN information_schema.engines e ON e.engine = t.engine WHERE t.table_schema = ? AND t.table_name = ?";

const COLUMNS: &str = "SELECT column_name, column_type, column_default, collation_name, extra, is_nullable \
    FROM information_schema.columns WHERE table_schema = ? AND table_name = ? ORDER BY ordinal_position";

const UNIQUE: &str = "SELECT index_name, column_name FROM information_schema.statistics \
    WHERE table_schema = ? AND table_name = ? AND non_unique = 0 ORDER BY index_name";

/// MariaDB's JSON is LONGTEXT with a check. On MySQL this query fails, and is not needed.
const CHECKS: &str =
    "SELECT check_clause FROM information_schema.check_constraints WHERE constraint_schema = ? AND table_name = ?";

pub const VIEWS: &str = "SELECT table_name, view_definition FROM information_schema.views \
    WHERE table_schema NOT IN ('mysql', 'sys')";

pub const HAZARDS: &str = "SELECT 'table', concat_ws('.', nullif(table_schema, database()), table_name), \
            concat('a ', t.engine, ' table'), '', '' \
        FROM information_schema.tables t JOIN information_schema.engines e ON e.engine = t.engine \
        WHERE e.xa <> 'YES' AND table_type <> 'SEQUENCE' \
        AND table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema') \
    UNION ALL SELECT 'view', table_name, table_name, view_definition, '' FROM information_schema.views \
        WHERE table_schema = database() AND is_updatable = 'YES' \
    UNION ALL SELECT 'trigger', event_object_table, trigger_name, action_statement, event_manipulation FROM information_schema.triggers \
        WHERE event_object_schema = database() \
    UNION ALL SELECT 'function', routine_name, routine_name, routine_definition, '' FROM information_schema.routines \
        WHERE routine_schema = database()";

pub const REACTIONS: &str = "SELECT 'trigger', trigger_name FROM information_schema.triggers \
        WHERE event_object_schema = ? AND event_object_table = ? \
    UNION ALL SELECT 'foreign key', constraint_name FROM information_schema.referential_constraints \
        WHERE unique_constraint_schema = ? AND referenced_table_name = ? \
        AND (delete_rule NOT IN ('RESTRICT', 'NO ACTION') OR update_rule NOT IN ('RESTRICT', 'NO ACTION'))";

/// A collation for one language may equate more, as the Swedish ones do `ü` and `y`, and the Roman ones `i` and `j`.
fn alphabet_of(collation: &str) -> Alphabet {
    let (charset, rules) = collation.split_once('_').unwrap_or_default();
    let rules = rules.replace("nopad_", "");
    let neutral = ["general_ci", "unicode_ci", "unicode_520_ci"].contains(&&*rules)
        || matches!(rules.split_once('_'), Some(("uca1400" | "0900", strength)) if strength.len() == "ai_ci".len());
    match rules.as_str() {
        _ if collation.is_empty() || collation.ends_with("_bin") => Alphabet::Unicode,
        _ if neutral && charset.starts_with("utf") => Alphabet::Latin,
        "swedish_ci" | "general_ci" | "general_cs" if ["latin1", "ascii"].contains(&charset) => Alphabet::Ascii,
        _ => Alphabet::Empty,
    }
}

fn column(row: &[Value], checks: &[Vec<Value>]) -> Column {
    let (name, declared, collation, extra) = (text(row, 0), text(row, 1), text(row, 3), text(row, 4).to_lowercase());
    let column_type = match declared.split(' ').next().unwrap_or_default() {
        "tinyint(1)" => ColumnType::Bool,
        "float" => ColumnType::Float { single: true },
        "time" => ColumnType::Time(0),
        "datetime" => ColumnType::Timestamp(0, Zone::None),
        "timestamp" => ColumnType::Timestamp(0, Zone::Utc),
        sized if sized.starts_with("timestamp(") => ColumnType::parse(&sized.replace("timestamp", "timestamptz")),
        "longtext" if checks.iter().any(|check| text(check, 0) == format!("json_valid(`{name}`)")) => ColumnType::Json,
        _ => ColumnType::parse(declared),
    };
    let plain = Column::new(name, column_type, text(row, 2));
    let is_sequence = plain.default.starts_with("nextval(") && plain.default.ends_with("`)");
    Column {
        case_blind: !(collation.is_empty() || collation.ends_with("_bin") || collation.ends_with("_as_cs")),
        alphabet: alphabet_of(collation),
        sql_type: declared.into(),
        collation: collation.into(),
        nullable: text(row, 5) == "YES",
        generated: extra.contains(" generated"),
        positional: !extra.contains("invisible"),
        varying_default: plain.varying_default || extra.contains("auto_increment"),
        counts_on_null: extra.contains("auto_increment"),
        counter: (extra.contains("auto_increment") || is_sequence).then(Counter::default),
        varies_on_update: extra.contains("on update"),
        ..plain
    }
}

pub async fn describe(session: &mut MySql, schema: &str, table: &str) -> Result<Option<Table>> {
    let name = [schema, table];
    let Some(kind) = session.own(KIND, &name).await?.pop() else { return Ok(None) };
    let kind = match (text(&kind, 0), text(&kind, 2)) {
        ("VIEW", _) => TableKind::View(String::new()),
        (_, "YES") => TableKind::Plain,
        _ => TableKind::NotTransactional(format!("a {} table", text(&kind, 1))),
    };
    let checks = match session.own(CHECKS, &name).await {
        Err(error) if error.code != Code::ShardUnavailable => Vec::new(),
        checks => checks?,
    };
    let columns = session.own(COLUMNS, &name).await?.iter().map(|row| column(row, &checks)).collect();
    let unique = unique_indexes(&session.own(UNIQUE, &name).await?);
    Ok(Some(Table {
        name: table.into(),
        kind,
        unsafe_reach: Vec::new(),
        columns,
        unique,
        defers_checks: false,
        can_share: false,
    }))
}

//! Describes a table from SQLite's pragmas. Declared types are taken at their word.

use super::connection::Sqlite;
use crate::error::Result;
use crate::shards::data::{Column, Counter, Table, TableKind, number, text, unique_indexes};
use crate::value::{ColumnType, Value};

const COLUMNS: &str = "SELECT name, type, dflt_value, pk, hidden, \"notnull\" FROM pragma_table_xinfo(?, 'main')";
const DEFINITION: &str = "SELECT type, sql FROM main.sqlite_schema WHERE name = ? COLLATE NOCASE AND type <> 'trigger'";
const UNIQUE: &str = "SELECT l.name, i.name FROM pragma_index_list(?, 'main') l, pragma_index_info(l.name, 'main') i \
    WHERE l.\"unique\" ORDER BY l.name";

const DEFERRED: &str = "SELECT 1 FROM main.sqlite_schema WHERE sql LIKE '%initially%deferred%' LIMIT 1";

pub const REFERRERS: &str = "SELECT t.name FROM sqlite_schema t, pragma_foreign_key_list(t.name) k \
    WHERE t.type = 'table' AND k.\"table\" = ? COLLATE NOCASE AND t.name <> ? COLLATE NOCASE";

pub const REACTIONS: &str = "SELECT 'trigger', name FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE \
    UNION ALL SELECT 'foreign key of', t.name FROM sqlite_schema t, pragma_foreign_key_list(t.name) k \
    WHERE t.type = 'table' AND k.\"table\" = ? COLLATE NOCASE \
        AND (k.on_delete NOT IN ('RESTRICT', 'NO ACTION') OR k.on_update NOT IN ('RESTRICT', 'NO ACTION'))";

fn column(row: &[Value], definition: &str, single_key: bool) -> Column {
    let declared = text(row, 1).to_lowercase();
    let textual = ["char", "clob", "text"].iter().any(|word| declared.contains(word));
    let column_type = match ColumnType::parse(&declared) {
        ColumnType::Int { .. } => ColumnType::BIGINT,
        ColumnType::Other | ColumnType::Decimal(_) if textual => ColumnType::Text(None),
        parsed => parsed,
    };
    let plain = Column::new(text(row, 0), column_type, text(row, 2));
    let is_rowid = single_key && number(row, 3) == 1 && declared == "integer";
    Column {
        // No pragma gives a column's collation. Assuming too much only costs some pruning.
        case_blind: definition.contains("nocase"),
        collation: if definition.contains("collate") {
            definition.split_once('(').unwrap_or_default().1.into()
        } else {
            String::new()
        },
        nullable: number(row, 5) == 0,
        generated: number(row, 4) > 1,
        // SQLite pads no BINARY.
        sql_type: declared.replace("binary(", "binary ("),
        positional: number(row, 4) == 0,
        varying_default: plain.varying_default || is_rowid,
        counts_on_null: is_rowid,
        counter: is_rowid.then(Counter::default),
        ..plain
    }
}

pub async fn describe(session: &mut Sqlite, table: &str) -> Result<Option<Table>> {
    // This query comes first, as it makes the connection notice a changed schema.
    let definition = session.own(DEFINITION, &[table]).await?.concat();
    let rows = session.own(COLUMNS, &[table]).await?;
    if rows.is_empty() {
        return Ok(None);
    }
    let kind = if text(&definition, 0) == "view" { TableKind::View(String::new()) } else { TableKind::Plain };
    let definition = text(&definition, 1).to_lowercase();
    let primary: Vec<_> = rows.iter().filter(|row| number(row, 3) > 0).map(|row| text(row, 0).to_lowercase()).collect();
    let columns = rows.iter().map(|row| column(row, &definition, primary.len() == 1)).collect();
    let mut unique = unique_indexes(&session.own(UNIQUE, &[table]).await?);
    unique.extend((!primary.is_empty()).then_some(primary));
    let can_share = session.own(DEFERRED, &[]).await?.is_empty();
    Ok(Some(Table {
        name: table.into(),
        kind,
        unsafe_reach: Vec::new(),
        columns,
        unique,
        defers_checks: false,
        can_share,
    }))
}

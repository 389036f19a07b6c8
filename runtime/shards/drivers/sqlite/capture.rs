//! Records the rows that a branch changes, with temporary triggers. SQLite's own hooks for this
//! would make every user install libclang to build the runtime.

use super::errors::classify;
use super::redo::{Cell, Redo, TableChanges, TableShape, quoted};
use super::values::{integer, read_cell};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::connections::{Savepoint, Session};
use crate::shards::data::{Query, number, text};
use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Executor, Row, SqliteConnection};
use std::collections::BTreeMap;

const MAX_REDO_BYTES: usize = 64 << 20;
/// SQLite's limit on columns, less the two that say which table and which kind of change.
const MAX_WIDTH: usize = 1998;

const COLUMNS: &str = "SELECT t.name, t.wr, c.name, c.pk, c.hidden \
    FROM pragma_table_list t, pragma_table_xinfo(t.name, 'main') c \
    WHERE t.schema = 'main' AND t.type = 'table' AND t.name NOT LIKE 'sqlite\\_%' ESCAPE '\\' ORDER BY t.name, c.cid";

/// `shardwright_changes` has one row for each change: the table's number, the kind of change, the
/// old identity unless it is an INSERT, and the new image unless it is a DELETE.
pub struct Capture {
    shapes: Vec<TableShape>,
    has_counters: bool,
    is_on: bool,
    /// The part of `total_changes()` that is not the branch's: earlier ones, and those rolled back to a savepoint.
    changes_before: i64,
    /// For each savepoint, the branch's part of `total_changes()` then.
    savepoints: BTreeMap<u64, i64>,
}

/// `None` for a table that cannot be captured. A branch that changes one votes no.
fn shape(columns: &[Vec<crate::value::Value>]) -> Option<TableShape> {
    let first = columns.first()?;
    let name = |row: &Vec<_>| text(row, 2).to_owned();
    let stored = columns.iter().filter(|row| number(row, 4) == 0);
    let (identity, rest): (Vec<_>, Vec<_>) = if number(first, 1) == 1 {
        let (key, rest): (Vec<_>, Vec<_>) = stored.partition(|row| number(row, 3) > 0);
        (key.into_iter().map(name).collect(), rest.into_iter().map(name).collect())
    } else {
        let is_free = |alias: &&str| columns.iter().all(|row| !text(row, 2).eq_ignore_ascii_case(alias));
        (vec![["_rowid_", "rowid", "oid"].into_iter().find(is_free)?.into()], stored.map(name).collect())
    };
    let shape =
        TableShape { table: text(first, 0).into(), identity: identity.len(), columns: [identity, rest].concat() };
    (width(&shape) <= MAX_WIDTH).then_some(shape)
}

fn width(shape: &TableShape) -> usize {
    shape.identity + shape.columns.len()
}

fn slots(range: std::ops::Range<usize>) -> String {
    range.map(|index| format!("c{index}")).collect::<Vec<_>>().join(", ")
}

fn triggers(number: usize, shape: &TableShape) -> String {
    let (old, new) = (quoted(&shape.columns[..shape.identity], "OLD."), quoted(&shape.columns, "NEW."));
    let table = Engine::Sqlite.quote(&shape.table);
    let trigger = |(kind, range, values)| {
        format!(
            "CREATE TEMP TRIGGER shardwright_{kind}_{number} AFTER {kind} ON main.{table} \
             WHEN EXISTS (SELECT 1 FROM shardwright_capturing) \
             BEGIN INSERT INTO shardwright_changes (shape, kind, {}) VALUES ({number}, '{kind}', {values}); END;",
            slots(range)
        )
    };
    let both = format!("{old}, {new}");
    [
        ("INSERT", shape.identity..width(shape), new),
        ("UPDATE", 0..width(shape), both),
        ("DELETE", 0..shape.identity, old),
    ]
    .map(trigger)
    .concat()
}

impl Capture {
    pub async fn install(session: &mut (dyn Session + 'static)) -> Result<Self> {
        let columns = session.rows(&Query::own(Engine::Sqlite, COLUMNS, &[])).await?;
        let shapes: Vec<_> = columns.chunk_by(|a, b| text(a, 0) == text(b, 0)).filter_map(shape).collect();
        let slots = slots(0..shapes.iter().map(width).max().unwrap_or(1));
        let tables = format!(
            "CREATE TEMP TABLE shardwright_capturing (yes); CREATE TEMP TABLE shardwright_changes (shape, kind, {slots})"
        );
        session.script(&tables).await?;
        for (number, shape) in shapes.iter().enumerate() {
            session.script(&triggers(number, shape)).await?;
        }
        let counters = "SELECT 1 FROM main.sqlite_schema WHERE name = 'sqlite_sequence'";
        let has_counters = !session.rows(&Query::own(Engine::Sqlite, counters, &[])).await?.is_empty();
        Ok(Self { shapes, has_counters, is_on: false, changes_before: 0, savepoints: BTreeMap::new() })
    }

    /// Call at the start of each transaction. Its rollback also ends the capture.
    pub async fn begin(&mut self, connection: &mut SqliteConnection, is_on: bool) -> Result<()> {
        (self.is_on, self.savepoints) = (is_on, BTreeMap::new());
        if is_on {
            let start = "INSERT INTO temp.shardwright_capturing VALUES (1); SELECT total_changes()";
            self.changes_before = integer(connection, start).await?;
        }
        Ok(())
    }

    /// Call after each savepoint statement. The captured rows roll back by themselves, but the count does not.
    pub async fn follow(&mut self, connection: &mut SqliteConnection, verb: Savepoint, number: u64) -> Result<()> {
        let total = integer(connection, "SELECT total_changes()").await?;
        let saved = self.savepoints.split_off(&number).remove(&number).unwrap_or(total - self.changes_before);
        if verb != Savepoint::Release {
            self.changes_before = total - saved;
            self.savepoints.insert(number, saved);
        }
        Ok(())
    }

    /// Keeps the rows of a temporary table from counting as changes of the branch.
    pub fn leave_out(&mut self, rows: usize) {
        self.changes_before += rows as i64;
    }

    /// Call before a commit.
    pub async fn end(&mut self, connection: &mut SqliteConnection) -> Result<()> {
        if std::mem::take(&mut self.is_on) {
            let end = sqlx::query("DELETE FROM temp.shardwright_changes; DELETE FROM temp.shardwright_capturing");
            connection.execute(end).await.map_err(classify)?;
        }
        Ok(())
    }

    pub async fn finish(&mut self, connection: &mut SqliteConnection) -> Result<Redo> {
        let changes = integer(connection, "SELECT total_changes()").await? - self.changes_before;
        let mut room = MAX_REDO_BYTES;
        let captured =
            read(connection, "SELECT * FROM temp.shardwright_changes ORDER BY rowid".into(), &mut room).await?;
        // Each change counts once itself, and once for the row that records it.
        if changes != 2 * captured.len() as i64 {
            return Err(Code::Unsupported.error(
                "a transaction over several shards cannot write to a SQLite virtual table, as its rows cannot be logged",
            ));
        }

        let mut tables = BTreeMap::new();
        for row in captured {
            let damaged = || Code::Internal.error("a captured row is malformed");
            let [Cell::Integer(number), Cell::Text(kind), cells @ ..] = row.as_slice() else { return Err(damaged()) };
            let shape = self.shapes.get(*number as usize).ok_or_else(damaged)?;
            let empty =
                || TableChanges { shape: shape.clone(), passing: Vec::new(), left: Vec::new(), last: Vec::new() };
            let changes = tables.entry(*number).or_insert_with(empty);
            let (old, new) = cells.get(..width(shape)).ok_or_else(damaged)?.split_at(shape.identity);
            changes.left.extend((kind != "INSERT").then(|| old.to_vec()));
            changes.passing.extend((kind != "DELETE").then(|| new.to_vec()));
        }
        for (number, TableChanges { shape, last, .. }) in &mut tables {
            let sql = format!(
                "SELECT {} FROM main.{} WHERE ({}) IN (SELECT {} FROM temp.shardwright_changes WHERE shape = {number})",
                quoted(&shape.columns, ""),
                Engine::Sqlite.quote(&shape.table),
                quoted(&shape.columns[..shape.identity], ""),
                slots(shape.identity..2 * shape.identity),
            );
            *last = read(connection, sql, &mut room).await?;
        }
        self.end(connection).await?;
        let mut redo = Redo(tables.into_values().collect());
        if self.has_counters {
            // No trigger sees AUTOINCREMENT's counters, and replaying rows moves them differently.
            let last = read(connection, "SELECT name, seq FROM main.sqlite_sequence".into(), &mut room).await?;
            let shape =
                TableShape { table: "sqlite_sequence".into(), columns: vec!["name".into(), "seq".into()], identity: 1 };
            let left = last.iter().map(|row| row[..1].to_vec()).collect();
            redo.0.push(TableChanges { shape, passing: Vec::new(), left, last });
        }
        Ok(redo)
    }
}

async fn read(connection: &mut SqliteConnection, sql: String, room: &mut usize) -> Result<Vec<Vec<Cell>>> {
    let (mut results, mut rows) = (connection.fetch(sqlx::query(AssertSqlSafe(sql))), Vec::new());
    while let Some(row) = results.try_next().await.map_err(classify)? {
        let cells = (0..row.len()).map(|index| read_cell(&row, index)).collect::<Result<Vec<_>>>()?;
        *room = room.checked_sub(cells.iter().map(Cell::size).sum()).ok_or_else(|| {
            let most = MAX_REDO_BYTES >> 20;
            Code::LimitExceeded
                .error(format!("the rows changed on SQLite need over {most} MiB in the log; change fewer at once"))
        })?;
        rows.push(cells);
    }
    Ok(rows)
}

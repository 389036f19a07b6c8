//! Gives SQLite other shards' rows, in temporary tables that last for one statement.

use super::connection::Sqlite;
use super::errors::classify;
use super::redo::Cell;
use super::values;
use crate::engine::Engine;
use crate::error::Result;
use crate::shards::connections::Session;
use crate::shards::data::{Column, Input, Query, ROWS, Shape, number, slot, slots, text, with_subqueries};
use crate::value::{ColumnType, Value};
use sqlx::AssertSqlSafe;

const VALUES_PER_INSERT: usize = 2048;

/// No SQLite call gives an expression's affinity or collation. A table made from the expression shows its affinity, and
/// a comparison shows its collation.
pub async fn shapes(session: &mut Sqlite, probe: &Query, width: usize) -> Result<Vec<Shape>> {
    let named = format!("WITH {ROWS} ({}) AS ({})", slots(width), probe.sql);
    let sql = format!("CREATE TEMP TABLE shardwright_shape AS {named} SELECT * FROM {ROWS}");
    <dyn Session>::rows(session, &Query { sql, ..probe.clone() }).await?;
    let affinities = session.own("SELECT type FROM pragma_table_info('shardwright_shape', 'temp')", &[]).await?;
    let tests: Vec<_> = (0..width).map(|index| format!("({0} = 'A') + 2 * ({0} = 'a ')", slot(index))).collect();
    let sql = format!(
        "{named} SELECT {} FROM (SELECT * FROM {ROWS} UNION ALL SELECT {} LIMIT 1 OFFSET 0)",
        tests.join(", "),
        vec!["'a'"; width].join(", ")
    );
    let tested = <dyn Session>::rows(session, &Query { sql, ..probe.clone() }).await?.concat();
    let shape = |(index, affinity): (usize, &Vec<Value>)| {
        let collation = match number(&tested, index) {
            1 => "NOCASE",
            2 => "RTRIM",
            _ => "BINARY",
        };
        Shape { sql_type: text(affinity, 0).into(), collation: collation.into(), ..Shape::default() }
    };
    Ok(affinities.iter().enumerate().map(shape).collect())
}

fn nearest(column: &Column) -> Shape {
    let affinity = match column.column_type {
        ColumnType::Text(_) | ColumnType::Uuid => "TEXT",
        ColumnType::Float { .. } => "REAL",
        ColumnType::Bytes | ColumnType::Other => "",
        _ => "NUM",
    };
    Shape { sql_type: affinity.into(), collation: "BINARY".into(), ..Shape::default() }
}

/// Another engine's decimal may have more digits than SQLite keeps.
fn cell(value: &Value) -> Result<Cell> {
    values::cell_of(value).or_else(|error| match value {
        Value::Decimal(digits) => digits.parse().map(Cell::Real).map_err(|_| error),
        _ => Err(error),
    })
}

impl Sqlite {
    async fn store(&mut self, input: &Input) -> Result<()> {
        let (name, rows) = (&input.table.name, input.rows());
        let declare = |(column, shape): (&Column, Shape)| {
            format!("{} {} COLLATE {}", Engine::Sqlite.quote(&column.spelling), shape.sql_type, shape.collation)
        };
        let columns = Vec::from_iter(input.columns_on(Engine::Sqlite, nearest).into_iter().map(declare));
        self.script(&format!("DROP TABLE IF EXISTS temp.{name}; CREATE TEMP TABLE {name} ({})", columns.join(", ")))
            .await?;
        let row = format!("({})", vec!["?"; columns.len()].join(", "));
        for rows in rows.chunks((VALUES_PER_INSERT / columns.len()).max(1)) {
            let cells = rows.iter().flatten().map(cell).collect::<Result<Vec<_>>>()?;
            let sql = format!("INSERT INTO temp.{name} VALUES {}", vec![row.as_str(); rows.len()].join(", "));
            let insert = sqlx::query_with(AssertSqlSafe(sql), Cell::bind(cells)?).persistent(false);
            insert.execute(&mut self.connection).await.map_err(classify)?;
            self.capture.iter_mut().for_each(|capture| capture.leave_out(rows.len()));
        }
        Ok(())
    }

    /// Stores a query's inputs, or drops them. A reader may write no table, not even a temporary one, so that rule is
    /// lifted meanwhile.
    async fn set_inputs(&mut self, query: &Query, are_there: bool) -> Result<()> {
        let mut inputs = Vec::from_iter(query.inputs.iter().map(|(_, input)| input));
        inputs.sort_by_key(|input| &input.table.name);
        inputs.dedup_by_key(|input| &input.table.name);
        self.script("PRAGMA query_only = OFF").await?;
        let mut set = Ok(());
        for input in inputs {
            set = match set {
                Ok(()) if are_there => self.store(input).await,
                Ok(()) => self.script(&format!("DROP TABLE temp.{}", input.table.name)).await,
                failed => failed,
            };
        }
        if self.only_reads {
            self.script("PRAGMA query_only = ON").await?;
        }
        set
    }

    /// Gives a query that reads its inputs from temporary tables. [`Self::drop_inputs`] or a rollback must follow.
    pub(super) async fn store_inputs(&mut self, query: &Query) -> Result<Query> {
        self.set_inputs(query, true).await?;
        let subqueries = query.inputs.iter().map(|(_, input)| {
            // A column that had no affinity must not get that of a table's column without a type.
            let read = |(column, shape): (&Column, &Shape)| {
                let sign = if shape.sql_type.is_empty() && column.generated { "+" } else { "" };
                format!("{sign}{0} AS {0}", Engine::Sqlite.quote(&column.spelling))
            };
            let list = Vec::from_iter(input.table.columns.iter().zip(&input.shapes).map(read)).join(", ");
            format!("SELECT {list} FROM temp.{}", input.table.name)
        });
        Ok(Query { sql: with_subqueries(&query.sql, subqueries), inputs: Vec::new(), ..query.clone() })
    }

    pub(super) async fn drop_inputs(&mut self, query: &Query) -> Result<()> {
        self.set_inputs(query, false).await
    }
}

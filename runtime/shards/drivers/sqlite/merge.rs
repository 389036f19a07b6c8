//! Gives SQLite other shards' rows, in a temporary table that goes with the rollback.

use super::connection::Sqlite;
use super::errors::classify;
use super::redo::Cell;
use super::values;
use crate::error::Result;
use crate::shards::connections::Session;
use crate::shards::data::{Query, ROWS, Shape, number, slot, slots, text};
use crate::value::Value;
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

pub async fn over_rows(session: &mut Sqlite, query: &Query, shapes: &[Shape], rows: Vec<Vec<Value>>) -> Result<Query> {
    let column =
        |(index, shape): (_, &Shape)| format!("{} {} COLLATE {}", slot(index), shape.sql_type, shape.collation);
    let columns = shapes.iter().enumerate().map(column).collect::<Vec<_>>().join(", ");
    session.script(&format!("CREATE TEMP TABLE shardwright_given ({columns})")).await?;
    let row = format!("({})", vec!["?"; shapes.len()].join(", "));
    for rows in rows.chunks((VALUES_PER_INSERT / shapes.len()).max(1)) {
        let cells = rows.iter().flatten().map(values::cell_of).collect::<Result<Vec<_>>>()?;
        let sql = format!("INSERT INTO temp.shardwright_given VALUES {}", vec![row.as_str(); rows.len()].join(", "));
        let insert = sqlx::query_with(AssertSqlSafe(sql), Cell::bind(cells)?).persistent(false);
        insert.execute(&mut session.connection).await.map_err(classify)?;
    }
    // The rows are read through WITH, so that the query cannot see the temporary table's `rowid`.
    let sql = format!("WITH {ROWS} AS (SELECT * FROM temp.shardwright_given) {}", query.sql);
    Ok(Query { sql, ..query.clone() })
}

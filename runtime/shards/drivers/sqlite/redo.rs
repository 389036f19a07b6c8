//! The rows that a branch changed, as they are logged and replayed. Replaying the statements instead
//! would be wrong for `random()`, clocks, and the defaults and triggers that use them.
//!
//! This is a stored format: postcard, after a version byte.

use super::errors::classify;
use crate::engine::Engine;
use crate::error::{Code, Result};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqliteArguments;
use sqlx::{Arguments, AssertSqlSafe, SqliteConnection};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
    Blob(Vec<u8>),
}

impl Cell {
    pub fn size(&self) -> usize {
        match self {
            Self::Text(text) => 8 + text.len(),
            Self::Blob(bytes) => 8 + bytes.len(),
            _ => 8,
        }
    }

    pub fn bind(cells: impl IntoIterator<Item = Self>) -> Result<SqliteArguments> {
        let mut arguments = SqliteArguments::default();
        for cell in cells {
            let added = match cell {
                Self::Null => arguments.add(None::<i64>),
                Self::Integer(number) => arguments.add(number),
                Self::Real(float) => arguments.add(float),
                Self::Text(text) => arguments.add(text),
                Self::Blob(bytes) => arguments.add(bytes),
            };
            added.map_err(|error| Code::InvalidValue.error(error))?;
        }
        Ok(arguments)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TableShape {
    pub table: String,
    /// The stored columns. The first `identity` of them, the rowid or the primary key, name a row.
    pub columns: Vec<String>,
    pub identity: usize,
}

#[derive(Serialize, Deserialize)]
pub struct TableChanges {
    pub shape: TableShape,
    /// Every image that a row had along the way. A REPLACE deletes rows without firing a trigger,
    /// and writing these again deletes the same ones.
    pub passing: Vec<Vec<Cell>>,
    /// The identities that rows had before they were updated or deleted.
    pub left: Vec<Vec<Cell>>,
    /// The changed rows that exist at the end.
    pub last: Vec<Vec<Cell>>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Redo(pub Vec<TableChanges>);

pub fn quoted(names: &[String], prefix: &str) -> String {
    names.iter().map(|name| format!("{prefix}{}", Engine::Sqlite.quote(name))).collect::<Vec<_>>().join(", ")
}

impl Redo {
    pub fn encode(&self) -> Result<Vec<u8>> {
        postcard::to_extend(self, vec![VERSION]).map_err(|error| Code::Internal.error(error))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let decoded = bytes.strip_prefix(&[VERSION]).and_then(|rest| postcard::from_bytes(rest).ok());
        decoded.ok_or_else(|| Code::Internal.error("the logged rows are damaged, or come from a newer release"))
    }

    /// Replays the rows. The connection must have triggers and foreign keys off.
    pub async fn apply(self, connection: &mut SqliteConnection) -> Result<()> {
        for TableChanges { shape, passing, left, last } in self.0 {
            let table = Engine::Sqlite.quote(&shape.table);
            let identity = shape.columns.get(..shape.identity).unwrap_or_default();
            let marks =
                |count, suffix| (1..=count).map(|number| format!("?{number}{suffix}")).collect::<Vec<_>>().join(", ");
            let (columns, values) = (quoted(&shape.columns, ""), marks(shape.columns.len(), ""));
            let write = format!("INSERT OR REPLACE INTO main.{table} ({columns}) VALUES ({values})");
            // The first comparison can use the index. The second is exact, where a column's collation is not.
            let (key, indexed, exact) =
                (quoted(identity, ""), marks(identity.len(), ""), marks(identity.len(), " COLLATE BINARY"));
            let delete = format!("DELETE FROM main.{table} WHERE ({key}) = ({indexed}) AND ({key}) = ({exact})");
            let passed: Vec<_> = passing.iter().map(|row| row.iter().take(identity.len()).cloned().collect()).collect();
            for (sql, rows) in [(&write, passing), (&delete, passed), (&delete, left), (&write, last)] {
                for row in rows {
                    let query = sqlx::query_with(AssertSqlSafe(sql.as_str()), Cell::bind(row)?);
                    query.execute(&mut *connection).await.map_err(classify)?;
                }
            }
        }
        Ok(())
    }
}

//! One statement for one shard, and what it gives back.

use super::{Heading, Table};
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use crate::value::{ColumnType, Param, Value};
use futures_util::{TryStreamExt, stream::BoxStream};
use schemars::JsonSchema;
use serde::Serialize;
use sqlx::{Column as _, Either};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use tokio::sync::mpsc;

/// Of one part of a streamed result.
const STREAMED_BYTES: usize = 128 << 10;

#[derive(Clone)]
pub struct Query {
    /// In the engine's own spelling.
    pub sql: String,
    pub arguments: Vec<Argument>,
    /// It is an INSERT, UPDATE or DELETE.
    pub writes: bool,
    /// The tables that result columns may come from.
    pub tables: Vec<Arc<Table>>,
    /// What to read the result's columns as, in place of what those tables declare.
    pub read_as: Option<Vec<ColumnType>>,
}

#[derive(Clone)]
pub struct Argument {
    /// The client's number for it, for messages.
    pub number: usize,
    pub param: Param,
    /// For engines that do not describe their parameters.
    pub column: ColumnType,
}

impl Argument {
    pub(super) fn text(text: String) -> Self {
        Self { number: 0, param: Param::Text(text.into()), column: ColumnType::Text(None) }
    }

    pub(super) fn blame(&self, error: Error) -> Error {
        error.context(format!("${}", self.number))
    }
}

impl Query {
    /// One of the runtime's own statements, with a `?` for each text parameter.
    pub(super) fn own(engine: Engine, sql: &str, params: &[&str]) -> Self {
        let mut sql = sql.to_owned();
        if engine == Engine::Postgres {
            (1..=params.len()).for_each(|number| sql = sql.replacen('?', &format!("${number}"), 1));
        }
        let argument = |(number, text)| Argument { number, param: Param::text(text), column: ColumnType::Text(None) };
        Self {
            sql,
            arguments: (1..).zip(params).map(argument).collect(),
            writes: false,
            tables: Vec::new(),
            read_as: None,
        }
    }

    /// The declared type of a result column that is a table's column as it stands.
    pub(super) fn declared(&self, column: &impl sqlx::Column) -> Option<ColumnType> {
        if let Some(types) = &self.read_as {
            return types.get(column.ordinal()).copied();
        }
        let origin = column.origin();
        let origin = origin.table_column()?;
        let is_origin = |table: &&Arc<Table>| {
            origin.table.rsplit('.').next().is_some_and(|name| name.eq_ignore_ascii_case(&table.name))
        };
        self.tables.iter().find(is_origin)?.column(&origin.name.to_lowercase()).map(|column| column.column_type)
    }

    pub(super) fn heading(&self, column: &impl sqlx::Column) -> Heading {
        Heading { name: column.name().into(), declared: self.declared(column).unwrap_or(ColumnType::Other) }
    }
}

#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
#[schemars(rename = "StatementResult")]
pub struct Outcome {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows_affected: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub columns: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<Vec<serde_json::Value>>>")]
    pub rows: Option<Vec<Vec<Value>>>,
}

impl Outcome {
    /// The rows written, or else the rows returned.
    pub fn count(&self) -> u64 {
        self.rows_affected.unwrap_or_else(|| self.rows.as_ref().map_or(0, |rows| rows.len() as u64))
    }

    /// Reads a result row by row, within the budget. `described` are the columns as prepared.
    pub(super) async fn collect<Done, Row: sqlx::Row>(
        query: &Query,
        budget: &Budget,
        described: &[<Row::Database as sqlx::Database>::Column],
        mut results: BoxStream<'_, Result<Either<Done, Row>>>,
        affected: fn(&Done) -> u64,
        decode: impl Fn(&Row, usize) -> Result<Value>,
    ) -> Result<Self> {
        let names = |columns: &[<Row::Database as sqlx::Database>::Column]| {
            columns.iter().map(|column| column.name().to_owned()).collect::<Vec<_>>()
        };
        let (mut columns, mut rows, mut changed) = (names(described), Vec::new(), None);
        let (mut is_first, mut held) = (true, 0);
        while let Some(result) = results.try_next().await? {
            match result {
                Either::Left(done) => *changed.get_or_insert(0) += affected(&done),
                Either::Right(row) => {
                    if std::mem::take(&mut is_first) {
                        columns = names(row.columns());
                    }
                    let cell =
                        |(index, name)| decode(&row, index).map_err(|error| error.context(format!("column `{name}`")));
                    let values = columns.iter().enumerate().map(cell).collect::<Result<Vec<_>>>()?;
                    let size = size_of_row(&values);
                    rows.push(values);
                    held += size;
                    match &budget.outlet {
                        None => budget.spend(size)?,
                        Some(_) if held < STREAMED_BYTES => {}
                        Some(_) => {
                            held = 0;
                            budget.pass_on(Rows { columns: columns.clone(), rows: std::mem::take(&mut rows) }).await?;
                        }
                    }
                }
            }
        }
        // If SQLite's worker thread dies, the rows just stop.
        let changed = changed.ok_or_else(|| Code::ShardUnavailable.error("the result broke off"))?;
        if budget.outlet.is_some() {
            budget.pass_on(Rows { columns: columns.clone(), rows: std::mem::take(&mut rows) }).await?;
        }
        let returns = !query.writes || !columns.is_empty();
        Ok(Self {
            // MariaDB reports no count beside RETURNING.
            rows_affected: query.writes.then_some(if rows.is_empty() { changed } else { rows.len() as u64 }),
            columns: returns.then_some(columns),
            rows: returns.then_some(rows),
        })
    }
}

fn size_of_row(row: &[Value]) -> usize {
    8 + row.iter().map(Value::size).sum::<usize>()
}

/// The next part of a result that is streamed.
pub struct Rows {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
}

/// The bytes of results that one request may gather, over all its shards.
pub struct Budget {
    limit: usize,
    spent: AtomicUsize,
    outlet: Option<mpsc::Sender<Rows>>,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { limit, spent: AtomicUsize::new(0), outlet: None }
    }

    /// Gathers nothing. The rows go to `outlet` in at least one part, and the shard waits while that is full.
    pub fn streaming(outlet: mpsc::Sender<Rows>) -> Self {
        Self { outlet: Some(outlet), ..Self::new(0) }
    }

    async fn pass_on(&self, rows: Rows) -> Result<()> {
        match &self.outlet {
            // With this code, the connection is not used again.
            Some(outlet) => outlet.send(rows).await.map_err(|_| Code::ResultTooLarge.error("nobody reads the rows")),
            None => Ok(()),
        }
    }

    pub fn for_own_use() -> Self {
        Self::new(64 << 20)
    }

    /// For rows that were only on their way to a result.
    pub fn refund(&self, rows: &[Vec<Value>]) {
        self.spent.fetch_sub(rows.iter().map(|row| size_of_row(row)).sum(), Ordering::Relaxed);
    }

    pub fn spend(&self, bytes: usize) -> Result<()> {
        if self.spent.fetch_add(bytes, Ordering::Relaxed) + bytes <= self.limit {
            return Ok(());
        }
        Err(Code::ResultTooLarge
            .error(format!("the results exceed limits.result_bytes ({}); read in pages, or stream them", self.limit)))
    }
}

/// A cell of one of the runtime's own queries. NULL reads as empty.
pub(super) fn text(row: &[Value], index: usize) -> &str {
    row.get(index).and_then(Value::as_text).unwrap_or_default()
}

pub(super) fn number(row: &[Value], index: usize) -> i128 {
    row.get(index).and_then(Value::as_int).unwrap_or_default()
}

/// An array of arrays of strings, which each server can make a table of.
pub(super) fn json_rows(rows: Vec<Vec<Value>>, cell: impl Fn(&Value) -> Option<String>) -> String {
    let row = |row: Vec<Value>| serde_json::Value::from_iter(row.iter().map(&cell)).to_string();
    format!("[{}]", rows.into_iter().map(row).collect::<Vec<_>>().join(","))
}

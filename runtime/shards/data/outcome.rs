//! What a statement gives back, and the limit on its size.

use super::query::Query;
use super::shape::ResultColumn;
use crate::error::{Code, Result};
use crate::value::Value;
use futures_util::{TryStreamExt, stream::BoxStream};
use sqlx::Either;
use std::sync::atomic::{AtomicUsize, Ordering};
use tokio::sync::mpsc;

/// A streamed result is sent on in parts of about this size.
const STREAMED_BYTES: usize = 128 << 10;

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// This is set if the statement is an INSERT, UPDATE or DELETE.
    pub rows_affected: Option<u64>,
    /// These two fields are set if the statement returns rows, even if it has found none.
    pub columns: Option<Vec<ResultColumn>>,
    pub rows: Option<Vec<Vec<Value>>>,
}

impl Outcome {
    /// The rows written, or else the rows returned.
    pub fn count(&self) -> u64 {
        self.rows_affected.unwrap_or_else(|| self.rows.as_ref().map_or(0, |rows| rows.len() as u64))
    }

    /// Reads a result row by row, within the budget. `described` are the columns as prepared.
    pub async fn collect<Done, Row: sqlx::Row>(
        query: &Query,
        budget: &Budget,
        described: &[<Row::Database as sqlx::Database>::Column],
        mut results: BoxStream<'_, Result<Either<Done, Row>>>,
        describe: impl Fn(&Query, &<Row::Database as sqlx::Database>::Column) -> ResultColumn,
        affected: fn(&Done) -> u64,
        decode: impl Fn(&Row, usize) -> Result<Value>,
    ) -> Result<Self> {
        let names = |columns: &[_]| Vec::from_iter(columns.iter().map(|column| describe(query, column)));
        let (mut columns, mut rows, mut changed) = (names(described), Vec::new(), None);
        let (mut is_first, mut held) = (true, 0);
        while let Some(result) = results.try_next().await? {
            match result {
                Either::Left(done) => *changed.get_or_insert(0) += affected(&done),
                Either::Right(row) => {
                    if std::mem::take(&mut is_first) {
                        columns = names(row.columns());
                    }
                    let cell = |(index, ResultColumn { name, .. }): (_, &_)| {
                        decode(&row, index).map_err(|error| error.context(format!("column `{name}`")))
                    };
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
    pub columns: Vec<ResultColumn>,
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

    /// Makes a budget that gathers nothing. The rows go to `outlet` in at least one part, and the shard waits while
    /// that is full.
    pub fn streaming(outlet: mpsc::Sender<Rows>) -> Self {
        Self { outlet: Some(outlet), ..Self::new(0) }
    }

    async fn pass_on(&self, rows: Rows) -> Result<()> {
        match &self.outlet {
            // This error code keeps the connection from being used again.
            Some(outlet) => outlet.send(rows).await.map_err(|_| Code::ResultTooLarge.error("nobody reads the rows")),
            None => Ok(()),
        }
    }

    pub fn for_own_use() -> Self {
        Self::new(64 << 20)
    }

    /// Gives back the budget of intermediate rows, which are not part of the result.
    pub fn refund(&self, rows: &[Vec<Value>]) {
        self.spent.fetch_sub(rows.iter().map(|row| size_of_row(row)).sum(), Ordering::Relaxed);
    }

    pub fn is_spent(&self) -> bool {
        self.spent.load(Ordering::Relaxed) > self.limit
    }

    pub fn spend(&self, bytes: usize) -> Result<()> {
        if self.spent.fetch_add(bytes, Ordering::Relaxed) + bytes <= self.limit {
            return Ok(());
        }
        Err(Code::ResultTooLarge
            .error(format!("the results exceed limits.result_bytes ({}); read in pages, or stream them", self.limit)))
    }
}

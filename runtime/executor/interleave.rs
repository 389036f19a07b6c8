//! Interleaves the shards' sorted rows, and cuts out the page that was asked for.

use crate::error::{Code, Result};
use crate::routing::{Order, Sort};
use crate::shards::Budget;
use crate::value::{Value, exact_number};
use bigdecimal::BigDecimal;
use std::cmp::Ordering;
use std::collections::VecDeque;

type Row = Vec<Value>;

/// A value that every engine orders as we do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Plain<'a> {
    Integer(i128),
    Date(i32),
    Time(i64),
    Timestamp(i64),
    Float(i64),
    Decimal(BigDecimal),
    Bytes(&'a [u8]),
}

fn plain(value: &Value) -> Option<Plain<'_>> {
    Some(match value {
        Value::Bool(_) | Value::Int(_) => Plain::Integer(value.as_int()?),
        Value::Date(date) => Plain::Date(date.to_epoch_days()),
        Value::Time(micros) => Plain::Time(*micros),
        Value::Timestamp(instant, _) => Plain::Timestamp(instant.and_utc().timestamp_micros()),
        // Among floats of one sign, the bits are in order.
        Value::Float(float) if !float.is_nan() => {
            Plain::Float(float.abs().to_bits().cast_signed() * float.signum() as i64)
        }
        Value::Decimal(digits) => Plain::Decimal(exact_number(digits)?),
        Value::Bytes(bytes) => Plain::Bytes(bytes),
        Value::Uuid(uuid) => Plain::Bytes(uuid.as_bytes()),
        _ => return None,
    })
}

/// One key of each row, if all are plain and of one kind. `None` within is NULL.
fn plain_column<'a>(rows: &[&'a Row], column: usize) -> Option<Vec<Option<Plain<'a>>>> {
    let read =
        |row: &&'a Row| if matches!(row[column], Value::Null) { Some(None) } else { plain(&row[column]).map(Some) };
    let keys = rows.iter().map(read).collect::<Option<Vec<_>>>()?;
    let mut kinds = keys.iter().flatten().map(std::mem::discriminant);
    let first = kinds.next();
    kinds.all(|kind| Some(kind) == first).then_some(keys)
}

fn compare(order: &Order, ours: &Option<Plain>, theirs: &Option<Plain>) -> Ordering {
    let is_reversed = if ours.is_some() && theirs.is_some() { order.descending } else { !order.nulls_first };
    if is_reversed { theirs.cmp(ours) } else { ours.cmp(theirs) }
}

/// The rows' positions, in the order of their keys.
async fn ranked(sort: &Sort, rows: &[&Row]) -> Result<Vec<usize>> {
    if let Some(columns) = sort.keys.iter().map(|key| plain_column(rows, key.column)).collect::<Option<Vec<_>>>() {
        let mut positions: Vec<_> = (0..rows.len()).collect();
        positions.sort_by(|ours, theirs| {
            let mut orders =
                sort.keys.iter().zip(&columns).map(|(key, column)| compare(key, &column[*ours], &column[*theirs]));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        return Ok(positions);
    }
    let numbered = |(number, row): (i128, &&Row)| {
        sort.keys.iter().map(|key| row[key.column].clone()).chain([Value::Int(number)]).collect()
    };
    let (keys, unlimited) = ((0..).zip(rows).map(numbered).collect(), Budget::new(usize::MAX / 2));
    let ranks =
        sort.merge_shard.merges.run(&sort.ranking, &sort.shapes, keys, &unlimited).await?.rows.unwrap_or_default();
    let positions: Vec<_> = ranks.iter().filter_map(|row| usize::try_from(row.first()?.as_int()?).ok()).collect();
    let is_whole = positions.len() == rows.len() && positions.iter().all(|position| *position < rows.len());
    is_whole.then_some(positions).ok_or_else(|| Code::Internal.error("the database lost rows while ordering them"))
}

pub struct Interleaver<'a> {
    sort: &'a Sort,
    queues: Vec<VecDeque<Row>>,
    /// Whether each shard may have more.
    open: Vec<bool>,
    to_skip: u64,
    to_keep: u64,
}

impl<'a> Interleaver<'a> {
    pub fn new(sort: &'a Sort, shards: usize) -> Self {
        let (queues, open) = (vec![VecDeque::new(); shards], vec![true; shards]);
        Self { sort, queues, open, to_skip: sort.offset, to_keep: sort.limit.unwrap_or(u64::MAX) }
    }

    /// A shard that must give more rows, or end, before any row can be placed.
    pub fn awaited(&self) -> Option<usize> {
        (0..self.queues.len()).find(|shard| self.open[*shard] && self.queues[*shard].is_empty())
    }

    pub fn add(&mut self, shard: usize, rows: Vec<Row>) -> Result<()> {
        let width = self.sort.keys.iter().map(|key| key.column + 1).fold(self.sort.names.len(), usize::max);
        if rows.first().is_some_and(|row| row.len() != width) {
            return Err(Code::Conflict.error("the table's columns have just changed"));
        }
        self.queues[shard].extend(rows);
        Ok(())
    }

    pub fn close(&mut self, shard: usize) {
        self.open[shard] = false;
    }

    pub fn is_done(&self) -> bool {
        self.to_keep == 0 || (!self.open.contains(&true) && self.queues.iter().all(VecDeque::is_empty))
    }

    /// The next rows of the result: all that come before anything that a shard may still give.
    pub async fn take(&mut self) -> Result<Vec<Row>> {
        let (mut sources, mut rows) = (Vec::new(), Vec::new());
        for (shard, queue) in self.queues.iter().enumerate() {
            sources.extend(std::iter::repeat_n(shard, queue.len()));
            rows.extend(queue);
        }
        let is_one_run = sources.first() == sources.last();
        let positions = if is_one_run { (0..rows.len()).collect() } else { ranked(self.sort, &rows).await? };
        let mut taken = Vec::new();
        for shard in positions.into_iter().map(|position| sources[position]) {
            let Some(mut row) = self.queues[shard].pop_front().filter(|_| self.to_keep > 0) else { break };
            if self.to_skip > 0 {
                self.to_skip -= 1;
            } else {
                self.to_keep -= 1;
                row.truncate(self.sort.names.len());
                taken.push(row);
            }
            if self.open[shard] && self.queues[shard].is_empty() {
                break;
            }
        }
        Ok(taken)
    }
}

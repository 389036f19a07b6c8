//! Asks a shard how far one of its counters has come.

use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::placements::{Placed, name_in};
use crate::shards::{Borrowed, Column, Query, Shard, number};
use crate::sql::TableName;
use crate::value::{ColumnType, Value, exact_number};
use bigdecimal::ToPrimitive;

/// Only a user who may select from a sequence can see where one will restart.
const SEQUENCE: &str = "SELECT seqincrement, seqstart, CASE WHEN seqincrement > 0 THEN seqmax ELSE seqmin END, \
    has_sequence_privilege(seqrelid, 'SELECT'), \
    CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(seqrelid) END \
    FROM pg_sequence WHERE seqrelid = to_regclass(?)";

/// Values are kept with the sign that makes them rise.
#[derive(Clone, Copy)]
pub struct Reading {
    /// What the shard's own counter would give next.
    pub next: i128,
    pub step: i128,
    pub last: i128,
    pub runs_down: bool,
    pub stored: Option<i128>,
}

/// Gives the first value from `least` on that is a whole number of strides from `known`.
pub fn first_from(least: i128, known: i128, stride: i128) -> i128 {
    least + (known - least).rem_euclid(stride)
}

async fn ask(shard: &Shard, session: Option<&mut Borrowed>, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
    let query = Query::own(shard.engine, sql, params);
    match session {
        Some(session) => session.rows(&query).await,
        None => shard.connections.look_up_aside(&query).await,
    }
}

impl Reading {
    const PLAIN: Self = Self { next: 1, step: 1, last: i64::MAX as i128, runs_down: false, stored: None };

    /// The lowest value that the shard has neither given out nor stored.
    pub fn first_free(&self) -> i128 {
        self.stored.map_or(self.next, |stored| self.next.max(stored + 1))
    }

    /// Gives `None` if the shard has no such sequence. Without a `session`, it takes a connection of its own.
    pub async fn of_sequence(
        shard: &Shard,
        sequence: &str,
        mut session: Option<&mut Borrowed>,
    ) -> Result<Option<Self>> {
        let Some(row) = ask(shard, session.as_deref_mut(), SEQUENCE, &[sequence]).await?.pop() else { return Ok(None) };
        let (step, sign) = (number(&row, 0), number(&row, 0).signum());
        let next = match row.get(4).and_then(Value::as_int) {
            Some(last) => last + step,
            None if number(&row, 3) == 1 => {
                number(&ask(shard, session, &format!("SELECT last_value FROM {sequence}"), &[]).await?.concat(), 0)
            }
            None => number(&row, 1),
        };
        Ok(Some(Self {
            next: next * sign,
            step: step.abs(),
            last: number(&row, 2) * sign,
            runs_down: sign < 0,
            stored: None,
        }))
    }

    /// Unless this is the `first` reading of the shard, the table is read only if an index finds the highest value.
    pub async fn of_column(shard: &Shard, name: &TableName, column: &str, is_first: bool) -> Result<Self> {
        let (name, table) = shard.catalog.table_in_any_case(name).await?;
        let engine = shard.engine;
        let Some(column) = table.column(column) else { return Ok(Self::PLAIN) };
        let sequence = column.counter.as_ref().and_then(|counter| counter.sequence.as_deref());
        let mut reading = match (sequence, engine.dialect().catalog.next_count.filter(|_| column.counts_on_null)) {
            (Some(sequence), _) => Self::of_sequence(shard, sequence, None).await?.unwrap_or(Self::PLAIN),
            (None, Some(sql)) => {
                Self { next: number(&shard.catalog.rows_about(sql, &name).await?.concat(), 0).max(1), ..Self::PLAIN }
            }
            (None, None) => Self::PLAIN,
        };
        reading.last = reading.last.min(highest(column));
        let is_indexed =
            column.counts_on_null || table.unique.iter().any(|index| index == std::slice::from_ref(&column.name));
        if matches!(column.column_type, ColumnType::Int { .. } | ColumnType::Decimal(_)) && (is_first || is_indexed) {
            let (extreme, sign) = if reading.runs_down { ("min", -1) } else { ("max", 1) };
            let sql = format!("SELECT {extreme}({}) FROM {}", engine.quote(&column.spelling), name.quoted(engine));
            match ask(shard, None, &sql, &[]).await {
                Ok(rows) => reading.stored = rows.concat().first().and_then(whole).map(|stored| stored * sign),
                // A table that is too large to scan in time has been numbered by its sequence.
                Err(error)
                    if error.code == Code::ShardUnavailable
                        && !is_indexed
                        && sequence.is_some()
                        && shard.is_served() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(reading)
    }
}

pub fn whole(value: &Value) -> Option<i128> {
    match value {
        Value::Decimal(digits) => exact_number(digits)?.to_i128().filter(|number| number.unsigned_abs() < 1 << 100),
        Value::Int(number) => Some(*number),
        _ => None,
    }
}

fn highest(column: &Column) -> i128 {
    match column.column_type {
        ColumnType::Int { bits, signed } => (1 << (bits - u8::from(signed))) - 1,
        ColumnType::Decimal(Some((digits, scale))) => 10_i128.pow((digits - scale).clamp(0, 19) as u32) - 1,
        _ => i128::MAX,
    }
}

/// The names of a table on each of its shards.
pub fn parts(placed: &Placed) -> Vec<(&ShardId, TableName)> {
    placed.layout.shards().iter().map(|id| (id, name_in(&placed.layout, id, &placed.name))).collect()
}

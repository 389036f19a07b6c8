//! On which side of a bound a key is, in the database's own order.

use super::draft::Draft;
use super::part::{MAX_VALUES, Part};
use crate::error::Result;
use crate::shards::{Column, Query, number};
use crate::value::{ColumnType, Param, Value, exact_number};
use std::cmp::Ordering;

fn compare_values(one: &Value, other: &Value) -> Option<Ordering> {
    Some(match (one, other) {
        (Value::Int(one), Value::Int(other)) => one.cmp(other),
        (Value::Decimal(one), Value::Decimal(other)) => exact_number(one)?.cmp(&exact_number(other)?),
        (Value::Bytes(one), Value::Bytes(other)) => one.cmp(other),
        (Value::Date(one), Value::Date(other)) => one.cmp(other),
        (Value::Timestamp(one, _), Value::Timestamp(other, _)) => one.cmp(other),
        (Value::Bool(one), Value::Bool(other)) => one.cmp(other),
        _ => return None,
    })
}

impl Part {
    /// Says whether a key sorts before a bound, or gives `None` where only the database can tell.
    fn is_before(&self, columns: &[&Column], key: &[Param], bound: &[Param]) -> Option<bool> {
        for (column, (own, other)) in columns.iter().zip(key.iter().zip(bound)) {
            let (own, other) = (self.read(column, own).ok()?, self.read(column, other).ok()?);
            let order = match (&own, &other) {
                (Value::Uuid(own), Value::Uuid(other))
                    if self.shard.engine.dialect().semantics.orders_uuids_as_bytes =>
                {
                    own.cmp(other)
                }
                (Value::Int(_), Value::Decimal(_)) | (Value::Decimal(_), Value::Int(_)) => {
                    let [own, other] =
                        [own, other].map(|value| ColumnType::Decimal(None).coerce(&value.to_param()).ok());
                    compare_values(&own?, &other?)?
                }
                _ => compare_values(&own, &other)?,
            };
            if order.is_ne() {
                return Some(order.is_lt());
            }
        }
        Some(false)
    }

    /// Whether a range that ends before `bound` has each key.
    pub async fn are_before(&self, keys: &[Vec<Param>], bound: &[Param]) -> Result<Vec<bool>> {
        let columns = self.columns(&self.order)?;
        if let Some(known) = keys.iter().map(|key| self.is_before(&columns, key, bound)).collect() {
            return Ok(known);
        }
        let (mut answers, size) = (vec![false; keys.len()], MAX_VALUES / columns.len().next_power_of_two());
        for (keys, answers) in keys.chunks(size).zip(answers.chunks_mut(size)) {
            // The first term has no rows, and gives the others their columns' collations.
            let mut draft = Draft::of(self);
            let mut terms =
                vec![format!("SELECT 0 AS shardwright_n, {} FROM {} WHERE 1 = 0", draft.names(&columns), draft.from())];
            for (position, key) in keys.iter().cycle().take(keys.len().next_power_of_two()).enumerate() {
                let values = columns
                    .iter()
                    .zip(key)
                    .map(|(column, value)| draft.param(column, value))
                    .collect::<Result<Vec<_>>>()?;
                terms.push(format!("SELECT {position}, {}", values.join(", ")));
            }
            let sql = format!(
                "SELECT shardwright_n FROM ({}) AS t WHERE {}",
                terms.join(" UNION ALL "),
                draft.compare(&columns, "<", bound)?
            );
            let query = Query { tables: Vec::new(), ..draft.finish(sql) };
            let asked = self.shard.connections.look_up_aside(&query);
            asked
                .await?
                .iter()
                .for_each(|row| answers.get_mut(number(row, 0) as usize).into_iter().for_each(|answer| *answer = true));
        }
        Ok(answers)
    }
}

//! Gives new rows the values that no shard can be left to choose: those of counters, and a shard key's default.

use super::counters::{Counter, whole};
use super::placements::{Placed, Placements};
use crate::error::{Code, Result};
use crate::shards::{Budget, Column, Query, Table};
use crate::value::{ColumnType, Value};

/// The most expressions that one query computes. PostgreSQL takes 1,664.
pub const MAX_COMPUTED: usize = 500;
/// PostgreSQL spells any other function of these names with its schema.
const RANDOM_UUIDS: [&str; 2] = ["gen_random_uuid()", "uuid_generate_v4()"];

/// The columns of a table whose defaults Shardwright supplies.
pub fn supplied<'t>(placed: &Placed, table: &'t Table) -> impl Iterator<Item = &'t Column> {
    table.columns.iter().filter(|column| match column.counter {
        Some(_) => placed.is_spread() || placed.key().contains(&column.name),
        None => !column.default.is_empty() && !column.generated && placed.key().contains(&column.name),
    })
}

/// Has a shard compute a default that is no counter.
async fn computed(placements: &Placements, placed: &Placed, column: &str, count: usize) -> Result<Vec<Value>> {
    let all = placed
        .layout
        .shards()
        .iter()
        .flat_map(|id| Some((id, placements.shards.get(placed.layout.database(id)).ok()?)));
    let none = || Code::Internal.error("a placement has no shards");
    let (id, shard) = all.min_by_key(|(_, shard)| (!shard.is_served(), shard.engine as u8)).ok_or_else(none)?;
    let (_, table) = shard.catalog.table_in_any_case(&super::name_in(&placed.layout, id, &placed.name)).await?;
    let Some(Column { default, exact_type, .. }) = table.column(column).filter(|column| !column.default.is_empty())
    else {
        return Err(Code::MissingShardKey.error(format!("the shard key `{column}` has no default")).on(id));
    };
    let one =
        exact_type.as_ref().map_or_else(|| format!("({default})"), |exact| format!("CAST(({default}) AS {exact})"));
    let mut values = Vec::with_capacity(count);
    while values.len() < count {
        let sql = format!("SELECT {}", vec![one.as_str(); MAX_COMPUTED.min(count - values.len())].join(", "));
        let query = Query { sql, read_as: Some(Vec::new()), ..Query::default() };
        let row = shard.merges.evaluate(&query, &Budget::for_own_use()).await?.rows.and_then(|mut rows| rows.pop());
        values.extend(row.ok_or_else(|| Code::Internal.error("a default has no value"))?);
    }
    Ok(values)
}

/// Gives the default of a [`supplied`] column for so many rows.
pub async fn values_for(placements: &Placements, placed: &Placed, column: &Column, count: usize) -> Result<Vec<Value>> {
    let spelt = |number: i128| match column.column_type {
        ColumnType::Text(_) => Value::Text(number.to_string()),
        ColumnType::Decimal(_) => Value::Decimal(number.to_string()),
        _ => Value::Int(number),
    };
    if count == 0 {
        Ok(Vec::new())
    } else if column.counter.is_some() {
        Ok(Counter::of(placements, placed, column).draw(count).await?.into_iter().map(spelt).collect())
    } else if column.column_type == ColumnType::Uuid && RANDOM_UUIDS.contains(&column.default.as_str()) {
        Ok((0..count).map(|_| Value::Uuid(uuid::Builder::from_random_bytes(rand::random()).into_uuid())).collect())
    } else {
        let values = Box::pin(computed(placements, placed, &column.name, count)).await;
        values.map_err(|error| error.context(format!("the default of `{}`", column.name)))
    }
}

/// Makes a counter pass over the values that rows bring along.
pub fn pass_given<'v>(
    placements: &Placements,
    placed: &Placed,
    column: &Column,
    given: impl Iterator<Item = &'v Value>,
) {
    if let Some(highest) = given.filter(|_| column.counter.is_some()).filter_map(whole).max() {
        Counter::of(placements, placed, column).pass(highest);
    }
}

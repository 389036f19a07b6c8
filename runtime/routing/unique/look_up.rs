//! Finds the shard of a row by the claim on its unique value.

use super::index::UniqueIndex;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::log::UniqueState;
use crate::routing::operands::{Reading, read_key};
use crate::routing::placements::{Placed, Placements};
use crate::shards::{Column, Query, Shard, is_lending, number, text};
use crate::sql::{Comparison, Filter, Operand};
use crate::value::{KeyKind, Param, Value};
use std::collections::BTreeSet;
use std::sync::Arc;

/// With more values than this, asking every shard is faster.
const MAX_VALUES: usize = 8;

/// A claim as it was when a statement was planned.
pub struct LookUp {
    pub shard: Arc<Shard>,
    query: Query,
    /// Its owner and the number of its handovers, if there was a claim.
    found: Option<(String, i128)>,
}

async fn ask(shard: &Shard, query: &Query) -> Result<Option<(String, i128)>> {
    Ok(shard.connections.look_up_aside(query).await?.first().map(|row| (text(row, 0).into(), number(row, 1))))
}

impl LookUp {
    /// The error of a statement that may have missed its row.
    pub fn outdated() -> Error {
        Code::Conflict.error("a unique value has just passed to another row")
    }

    /// The value may have come from another shard, in a commit that does not show on all its shards yet.
    pub fn has_changed_hands(&self) -> bool {
        self.found.as_ref().is_some_and(|(_, handovers)| *handovers > 0)
    }

    pub async fn check(&self) -> Result<()> {
        if ask(&self.shard, &self.query).await? == self.found { Ok(()) } else { Err(Self::outdated()) }
    }
}

/// The values that a filter leaves to a column, if every engine reads them alike.
fn values(filter: &Filter, name: &str, column: &Column, params: &[Param]) -> Option<Vec<Value>> {
    let read = |operand: &Operand| match read_key(operand, params, KeyKind::of(column.column_type)?).ok()? {
        Reading::Key(_) => column.column_type.widened().coerce(operand.value(params)).ok(),
        Reading::Null | Reading::Unclear => None,
    };
    match filter {
        Filter::Column(own, Comparison::In(operands)) if own == name && operands.len() <= MAX_VALUES => {
            operands.iter().map(read).collect()
        }
        Filter::And(parts) => parts.iter().find_map(|part| values(part, name, column, params)),
        _ => None,
    }
}

fn names(filter: &Filter, name: &str) -> bool {
    match filter {
        Filter::Column(own, Comparison::In(_)) => own == name,
        Filter::And(parts) => parts.iter().any(|part| names(part, name)),
        _ => false,
    }
}

async fn by_index(
    index: &UniqueIndex,
    shards: &crate::shards::Shards,
    filter: &Filter,
    params: &[Param],
) -> Option<(BTreeSet<ShardId>, Vec<LookUp>)> {
    // The table's own columns say how a value is read, since SQLite's table of claims has only their affinities.
    let own = index.placed.layout.shards().iter().find(|id| *index.placed.layout.database(id) == index.record.shard)?;
    let (part, mut wanted) = (index.rows_on(shards, own).await.ok()?, vec![Vec::new()]);
    for (name, column) in index.record.columns.iter().zip(part.columns(&part.order).ok()?) {
        let more = values(filter, name, column, params).filter(|more| more.len() * wanted.len() <= MAX_VALUES)?;
        wanted = wanted
            .iter()
            .flat_map(|start| more.iter().map(move |value| [start, std::slice::from_ref(value)].concat()))
            .collect();
    }
    let (mut reach, mut look_ups) = (BTreeSet::new(), Vec::new());
    for values in wanted {
        let (shard, query) = (index.claims.shard.clone(), index.read(&values, false).ok()?);
        let found = ask(&shard, &query).await.ok()?;
        if let Some((owner, _)) = &found {
            reach.extend(index.shards_of(owner).await.ok()?);
        }
        look_ups.push(LookUp { shard, query, found });
    }
    // Without an owner, the statement runs on the shard that has been asked already.
    reach.extend(reach.is_empty().then(|| own.clone()));
    Some((reach, look_ups))
}

/// Gives the shards that can have the rows which pass a filter, if an index can tell. If its shard does not answer, it cannot.
pub async fn look_up(
    placements: &Placements,
    placed: &Arc<Placed>,
    filter: &Filter,
    params: &[Param],
) -> Option<(BTreeSet<ShardId>, Vec<LookUp>)> {
    let records = placements.unique_records();
    let mut ready =
        records.get(&placed.name)?.iter().filter(|record| record.state == UniqueState::Ready && !is_lending());
    let record = ready.find(|record| record.columns.iter().all(|name| names(filter, name)))?;
    placements.shards.get(&record.shard).ok().filter(|shard| shard.is_served() && !shard.gate.is_drained())?;
    let types = placements.types_of(placed, &record.shard, &record.columns).await.ok()?;
    let index = UniqueIndex::open(&placements.shards, placed, record.clone())
        .await
        .ok()
        .filter(|_| types.as_ref() == Some(&record.types))?;
    by_index(&index, &placements.shards, filter, params).await
}

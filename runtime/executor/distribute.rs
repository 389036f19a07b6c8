//! Sends each row of an input to the shard that takes its key.

use super::Executor;
use super::branches::{Branches, lending};
use super::combine::{check_keys, concatenate};
use super::single::{run_query, run_target};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Distribute, Plan, Receiver, Rivals};
use crate::shards::{Budget, Outcome, Query, number};
use crate::value::{ColumnType, Value};

/// The lock under which rows are inserted whose rivals no lock on a row or a gap would find. No event's key has this number.
const RIVALS_LOCK: u16 = u16::MAX;

/// Makes each row's key what its column will hold, and gives its target's position.
async fn place(
    plan: &Plan,
    (receiver, columns): (&Receiver, &[String]),
    rows: &mut [Vec<Value>],
) -> Result<Vec<usize>> {
    let (key, mut keys) = (receiver.placed.key(), Vec::new());
    let is_enumerated = |name: &str| receiver.table.column(name).is_some_and(|column| column.members().is_some());
    let blame = |row: usize, error: Error| error.context(format!("row {}", row + 1));
    for (index, row) in rows.iter_mut().enumerate() {
        for (name, position) in key.iter().filter_map(|name| Some((name, columns.iter().position(|own| own == name)?)))
        {
            let held = receiver.held_key(name, &row[position]);
            keys.push(held.map_err(|error| blame(index, error.context(format!("the shard key `{name}`"))))?);
            // An input of numbers cannot hold the members that they stand for.
            if !is_enumerated(name) {
                row[position] = keys[keys.len() - 1].clone();
            }
        }
        for (name, value) in columns.iter().zip(row.iter_mut()).filter(|(name, _)| !key.contains(name)) {
            if let (Value::Text(_), Some(column)) = (&*value, receiver.table.column(name).filter(|_| respells(plan)))
                && matches!(column.column_type, ColumnType::Timestamp(..) | ColumnType::Uuid)
                && let Some(canonical) =
                    column.column_type.widened().coerce(&value.to_param()).ok().and_then(|read| read.canonical_text())
            {
                *value = Value::Text(canonical);
            }
        }
    }
    let unplanned = || Code::Conflict.error("the table's shards have just changed");
    let shards = receiver.route(key, &keys, blame).await?.unwrap_or_default();
    shards.iter().map(|id| plan.targets.iter().position(|target| target.id == *id).ok_or_else(unplanned)).collect()
}

/// MySQL and SQLite do not read every spelling of a time or a UUID.
fn respells(plan: &Plan) -> bool {
    plan.targets.iter().any(|target| !target.shard.engine.dialect().syntax.types_parameters)
}

/// Gives each row that has a rival, with the position of the target that has the rival.
async fn search(
    plan: &Plan,
    rivals: &Rivals,
    is_locking: bool,
    branches: &mut Branches,
) -> Result<Vec<(usize, usize)>> {
    let mut found = Vec::new();
    for (position, (target, (_, query))) in plan.targets.iter().zip(&rivals.searches).enumerate() {
        let lock = if is_locking { target.shard.engine.dialect().syntax.lock_rows } else { "" };
        let query = Query { sql: query.sql.clone() + lock, ..query.clone() };
        let rows = run_query(&target.shard, &query, branches, &Budget::for_own_use()).await?.rows.unwrap_or_default();
        found.extend(rows.iter().map(|row| (number(row, 0) as usize, position)));
    }
    Ok(found)
}

/// Fails if a row that has followed a claim to another key's shard has been stored there, since an earlier row of the
/// statement has taken the value from its rival. The keys are among the columns that a write returns for its claims.
async fn check_guests(plan: &Plan, receiver: &Receiver, shard: &ShardId, part: &Outcome) -> Result<()> {
    let Some(claims) = plan.claims.as_ref().filter(|claims| claims.returned > 0) else { return Ok(()) };
    let (key, rows) = (receiver.placed.key(), part.rows.iter().flatten());
    let keys = Vec::from_iter(rows.flat_map(|row| &row[row.len() - claims.returned..][..key.len()]).cloned());
    if receiver.route(key, &keys, |_, error| error).await?.unwrap_or_default().iter().all(|id| id == shard) {
        return Ok(());
    }
    Err(Code::Unsupported
        .error("one row of this upsert gives up a unique value that another takes; send them one by one"))
}

impl Executor {
    /// Sends a row that has a rival to the rival's shard, whose own index then refuses it or has it update that row. It gives
    /// what the search has found in each index.
    async fn follow_rivals(
        &self,
        plan: &Plan,
        all: &[Rivals],
        rows: &[Vec<Value>],
        places: &mut [usize],
        branches: &mut Branches,
    ) -> Result<Vec<Vec<(usize, usize)>>> {
        let mut found = Vec::new();
        let shards = Vec::from_iter(plan.targets.iter().map(|target| target.shard.clone()));
        // On the other engines, the search after the INSERT waits for a rival that has not committed yet.
        if let Some(open) = shards
            .iter()
            .find(|shard| shard.engine.dialect().transactions.serializes_by_snapshot)
            .and_then(|shard| branches.get_mut(&shard.id))
        {
            open.branch.lock_keys(&[RIVALS_LOCK]).await?;
            self.commits.settled(&shards).await?;
        }
        for rivals in all {
            let numbered = |(index, row): (i128, &Vec<Value>)| {
                rivals.positions.iter().map(|at| row[*at].clone()).chain([Value::Int(index)]).collect()
            };
            rivals.searches.iter().for_each(|(input, _)| input.fill((0..).zip(rows).map(numbered).collect()));
            if rows.len() > 1 {
                let twins = run_query(&shards[0], &rivals.twins, branches, &Budget::for_own_use())
                    .await?
                    .rows
                    .unwrap_or_default();
                twins.iter().for_each(|pair| places[number(pair, 0) as usize] = places[number(pair, 1) as usize]);
            }
            let pairs = search(plan, rivals, rivals.is_claimed, branches).await?;
            pairs.iter().for_each(|(row, target)| places[*row] = *target);
            found.push(pairs);
        }
        Ok(found)
    }

    pub(super) async fn distribute(
        &self,
        plan: &Plan,
        distribute: &Distribute,
        branches: &mut Branches,
        budget: &Budget,
    ) -> Result<Outcome> {
        let Distribute { source, sink, rivals, in_runs, receiver, columns, follows_claims, follows_ddl } = distribute;
        let (mut columns, mut values) = (columns.clone(), source.rows().concat());
        let supply = receiver.supply(&mut columns, &mut values, source.rows().len());
        if *follows_ddl { lending(branches, supply).await } else { supply.await }?;
        let mut values = values.into_iter();
        let mut rows =
            Vec::from_iter(source.rows().iter().map(|_| Vec::from_iter(values.by_ref().take(columns.len()))));
        let mut places = place(plan, (receiver, &columns), &mut rows).await?;
        let (own_places, mut found) = (places.clone(), Vec::new());
        if !rivals.is_empty() {
            found = self.follow_rivals(plan, rivals, &rows, &mut places, branches).await?;
        }
        let mut order = Vec::from_iter(0..rows.len());
        if !in_runs {
            order.sort_by_key(|row| places[*row]);
        }
        let mut sources = Vec::from_iter(
            order.chunk_by(|one, other| places[*one] == places[*other]).map(|run| (&plan.targets[places[run[0]]], run)),
        );
        // Even without rows, the result has its columns.
        sources.extend(plan.targets.first().filter(|_| sources.is_empty()).map(|first| (first, &[][..])));
        let mut parts = Vec::new();
        for (target, run) in &sources {
            sink.fill(run.iter().map(|row| std::mem::take(&mut rows[*row])).collect());
            let mut part = run_target(target, &target.query, branches, budget).await?;
            if let Some(check) = &plan.key_check {
                check_keys(check, target, &mut part).await?;
            }
            if *follows_claims && run.iter().any(|row| places[*row] != own_places[*row]) {
                check_guests(plan, receiver, &target.id, &part).await?;
            }
            parts.push(part);
        }
        for (rivals, before) in rivals.iter().zip(&found) {
            // A row may have had rivals in two indexes. If it has stored a claimed value twice, its claim fails.
            let is_missed =
                |pair: &(usize, usize)| places[pair.0] != pair.1 && !(*follows_claims && before.contains(pair));
            if search(plan, rivals, true, branches).await?.iter().any(is_missed) {
                return Err(
                    Code::Conflict.error(format!("another shard of `{}` has a row with an equal key", receiver.name))
                );
            }
        }
        plan.check_current()?;
        concatenate(&sources, parts)
    }
}

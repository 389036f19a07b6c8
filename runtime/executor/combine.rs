//! One operation's result, from the results of its shards.

use super::interleave::Interleaver;
use crate::error::{Code, Result};
use crate::routing::{Combine, Finish, KeyCheck, Plan, Sort, Target};
use crate::shards::{Budget, Outcome, ResultColumn, column_names, typed_by_rows, widen_columns};
use crate::value::Value;

/// Engines name computed columns differently, so names need not match. They must not be swapped.
pub fn check_columns(
    (first, ours): (&Target, &[ResultColumn]),
    (other, theirs): (&Target, &[ResultColumn]),
) -> Result<()> {
    let misplaced = |(here, ResultColumn { name, .. }): (&ResultColumn, &ResultColumn)| {
        !here.name.eq_ignore_ascii_case(name) && ours.iter().any(|elsewhere| elsewhere.name.eq_ignore_ascii_case(name))
    };
    if ours.len() == theirs.len() && !ours.iter().zip(theirs).any(misplaced) {
        return Ok(());
    }
    let (ours, theirs) = (column_names(ours), column_names(theirs));
    let columns =
        format!("`{}` gives ({}) and `{}` gives ({})", first.id, ours.join(", "), other.id, theirs.join(", "));
    Err(Code::Unsupported.error(format!("the shards' columns differ: {columns}; list the columns")).on(&other.id))
}

/// The columns have the first shard's names, and types that hold all the shards' values.
fn common_columns<'a>(
    targets: impl Iterator<Item = &'a Target>,
    parts: &[Outcome],
) -> Result<Option<Vec<ResultColumn>>> {
    let typed =
        |part: &Outcome| Some(typed_by_rows(part.columns.as_deref()?, part.rows.as_deref().unwrap_or_default()));
    let mut described = targets.zip(parts).filter_map(|(target, part)| Some((target, typed(part)?)));
    let Some((first, mut columns)) = described.next() else { return Ok(None) };
    for (other, theirs) in described {
        check_columns((first, &columns), (other, &theirs))?;
        widen_columns(&mut columns, &theirs);
    }
    Ok(Some(columns))
}

/// Leaves out the columns that the shards give only to be sorted by.
pub fn sorted_columns(sort: &Sort, given: &[ResultColumn]) -> Vec<ResultColumn> {
    let named = |(name, column): (&String, &ResultColumn)| ResultColumn { name: name.clone(), ..column.clone() };
    sort.names.iter().zip(given).map(named).collect()
}

fn first_copy(plan: &Plan, mut parts: Vec<Outcome>, counts_agree: bool) -> Result<Outcome> {
    if let Some(odd) = parts.iter().position(|part| counts_agree && part.count() != parts[0].count()) {
        let (ours, theirs) = (&plan.targets[0].id, &plan.targets[odd].id);
        let counts = format!("{} rows on `{ours}` and {} on `{theirs}`", parts[0].count(), parts[odd].count());
        let message = format!("the copies of a replicated table differ: the statement met {counts}");
        return Err(Code::ReplicasDiffer.error(message).on(theirs));
    }
    Ok(parts.swap_remove(0))
}

/// Each part comes with its target, and with the positions of its rows among those of an INSERT.
pub fn concatenate(sources: &[(&Target, &[usize])], mut parts: Vec<Outcome>) -> Result<Outcome> {
    if parts.len() == 1 {
        return Ok(parts.swap_remove(0));
    }
    let columns = common_columns(sources.iter().map(|(target, _)| *target), &parts)?;
    let has_one_each =
        |((_, sent), part): (&(_, &[usize]), &Outcome)| part.rows.as_ref().map_or(0, Vec::len) == sent.len();
    let one_row_each = sources.iter().zip(&parts).all(has_one_each);
    let mut parts = parts.into_iter();
    let mut whole = Outcome { columns, ..parts.next().unwrap_or_default() };
    for part in parts {
        whole.rows_affected = whole.rows_affected.zip(part.rows_affected).map(|(ours, theirs)| ours + theirs);
        if let Some(rows) = part.rows {
            whole.rows.get_or_insert_default().extend(rows);
        }
    }
    // RETURNING gives a split INSERT's rows in the order that they were sent.
    if let Some(rows) = whole.rows.take_if(|_| one_row_each) {
        let mut numbered: Vec<_> = sources.iter().flat_map(|(_, sent)| *sent).zip(rows).collect();
        numbered.sort_by_key(|(position, _)| *position);
        whole.rows = Some(numbered.into_iter().map(|(_, row)| row).collect());
    }
    Ok(whole)
}

async fn interleave(plan: &Plan, sort: &Sort, parts: Vec<Outcome>) -> Result<Outcome> {
    let columns = sorted_columns(sort, &common_columns(plan.targets.iter(), &parts)?.unwrap_or_default());
    let mut interleaver = Interleaver::new(sort, parts.len());
    for (shard, part) in parts.into_iter().enumerate() {
        interleaver.add(shard, part.rows.unwrap_or_default())?;
        interleaver.close(shard);
    }
    Ok(Outcome { rows_affected: None, columns: Some(columns), rows: Some(interleaver.take().await?) })
}

async fn finish(
    Finish { merge_shard, query, shapes, columns, .. }: &Finish,
    parts: Vec<Outcome>,
    budget: &Budget,
) -> Result<Outcome> {
    let rows: Vec<_> = parts.into_iter().flat_map(|part| part.rows.unwrap_or_default()).collect();
    budget.refund(&rows);
    let merged = merge_shard.merges.run(query, shapes, rows, budget).await?;
    Ok(Outcome { columns: Some(presented(columns, merged.columns.as_deref().unwrap_or_default())), ..merged })
}

/// Gives a result's columns as one database has `described` them.
pub fn presented(described: &[ResultColumn], given: &[ResultColumn]) -> Vec<ResultColumn> {
    let mut columns = described.to_vec();
    // MySQL knows the type of an expression with a parameter only once it has the parameter's value.
    for (described, given) in columns.iter_mut().zip(given) {
        if let (Some(described), Some(given)) = (&mut described.type_name, &given.type_name)
            && described.is_other_kind_than(given)
        {
            *described = given.clone();
        }
    }
    columns
}

/// Gives a plan's own columns the names and types that the client's statement has.
pub fn with_headings(plan: &Plan, given: Vec<ResultColumn>) -> Result<Vec<ResultColumn>> {
    match &plan.headings {
        Some(headings) if headings.len() != given.len() => {
            Err(Code::Conflict.error("the table's columns have just changed"))
        }
        Some(headings) => Ok(presented(headings, &given)),
        None => Ok(given),
    }
}

/// Takes the last `count` columns off a write's result, and gives their values.
pub fn split_off(outcome: &mut Outcome, count: usize) -> Vec<Vec<Value>> {
    let own = outcome.columns.as_ref().map_or(0, Vec::len).saturating_sub(count);
    let taken = outcome.rows.iter_mut().flatten().map(|row| row.split_off(own.min(row.len()))).collect();
    outcome.columns.iter_mut().for_each(|columns| columns.truncate(own));
    if own == 0 {
        (outcome.columns, outcome.rows) = (None, None);
    }
    taken
}

/// Fails if a trigger has given a row a key of another shard.
pub async fn check_keys(KeyCheck { receiver, trigger }: &KeyCheck, target: &Target, part: &mut Outcome) -> Result<()> {
    let key = receiver.placed.key();
    let shards = receiver.route(key, &split_off(part, key.len()).concat(), |_, error| error).await?;
    if shards.iter().flatten().all(|id| *id == target.id) {
        return Ok(());
    }
    let message =
        format!("the trigger `{trigger}` has given a row of `{}` a key that belongs on another shard", receiver.name);
    Err(Code::ShardKeyChange.error(message).on(&target.id))
}

/// `parts` are in the order of the plan's targets.
pub async fn combine(plan: &Plan, mut parts: Vec<Outcome>, budget: &Budget) -> Result<Outcome> {
    for (target, part) in plan.targets.iter().zip(&mut parts) {
        if let Some(check) = &plan.key_check {
            Box::pin(check_keys(check, target, part)).await?;
        }
    }
    let whole = match &plan.combine {
        Combine::Copies { counts_agree } => first_copy(plan, parts, *counts_agree),
        Combine::Sort(sort) => Box::pin(interleave(plan, sort, parts)).await,
        Combine::Finish(finishing) => Box::pin(finish(finishing, parts, budget)).await,
        Combine::Ready(outcome) => Ok(outcome.clone()),
        _ if parts.len() == 1 => Ok(parts.swap_remove(0)),
        _ => concatenate(&Vec::from_iter(plan.targets.iter().map(|target| (target, &target.rows[..]))), parts),
    }?;
    Ok(Outcome { columns: whole.columns.map(|columns| with_headings(plan, columns)).transpose()?, ..whole })
}

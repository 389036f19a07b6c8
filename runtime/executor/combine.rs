//! One operation's result, from the results of its shards.

use super::interleave::Interleaver;
use crate::error::{Code, Result};
use crate::routing::{Combine, Finish, Plan, Sort, Target};
use crate::shards::{Budget, Outcome, ResultColumn, column_names, typed_by_rows, widen_columns};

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
fn common_columns(plan: &Plan, parts: &[Outcome]) -> Result<Option<Vec<ResultColumn>>> {
    let typed =
        |part: &Outcome| Some(typed_by_rows(part.columns.as_deref()?, part.rows.as_deref().unwrap_or_default()));
    let mut described = plan.targets.iter().zip(parts).filter_map(|(target, part)| Some((target, typed(part)?)));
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

fn concatenate(plan: &Plan, mut parts: Vec<Outcome>) -> Result<Outcome> {
    if parts.len() == 1 {
        return Ok(parts.swap_remove(0));
    }
    let columns = common_columns(plan, &parts)?;
    let has_one_each =
        |(target, part): (&Target, &Outcome)| part.rows.as_ref().is_some_and(|rows| rows.len() == target.rows.len());
    let one_row_each = plan.targets.iter().zip(&parts).all(has_one_each);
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
        let mut numbered: Vec<_> = plan.targets.iter().flat_map(|target| &target.rows).zip(rows).collect();
        numbered.sort_by_key(|(position, _)| *position);
        whole.rows = Some(numbered.into_iter().map(|(_, row)| row).collect());
    }
    Ok(whole)
}

async fn interleave(plan: &Plan, sort: &Sort, parts: Vec<Outcome>) -> Result<Outcome> {
    let columns = sorted_columns(sort, &common_columns(plan, &parts)?.unwrap_or_default());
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
    let (merged, mut columns) = (merge_shard.merges.run(query, shapes, rows, budget).await?, columns.clone());
    // MySQL knows the type of an expression with a parameter only once it has the parameter's value.
    for (described, given) in columns.iter_mut().zip(merged.columns.iter().flatten()) {
        if let (Some(described), Some(given)) = (&mut described.type_name, &given.type_name)
            && described.is_other_kind_than(given)
        {
            *described = given.clone();
        }
    }
    Ok(Outcome { columns: Some(columns), ..merged })
}

/// `parts` are in the order of the plan's targets.
pub async fn combine(plan: &Plan, parts: Vec<Outcome>, budget: &Budget) -> Result<Outcome> {
    match &plan.combine {
        Combine::Concatenate | Combine::Move(_) => concatenate(plan, parts),
        Combine::Copies { counts_agree } => first_copy(plan, parts, *counts_agree),
        Combine::Sort(sort) => Box::pin(interleave(plan, sort, parts)).await,
        Combine::Finish(finishing) => Box::pin(finish(finishing, parts, budget)).await,
        Combine::Ready(outcome) => Ok(outcome.clone()),
    }
}

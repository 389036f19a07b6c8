//! One operation's result, from the results of its shards.

use crate::error::{Code, Result};
use crate::routing::{Combine, Plan};
use crate::shards::Outcome;

/// Engines name computed columns differently, so names need not match. They must not be swapped.
fn line_up(ours: &[String], theirs: &[String]) -> bool {
    let misplaced = |(ours_here, name): (&String, &String)| {
        !ours_here.eq_ignore_ascii_case(name) && ours.iter().any(|elsewhere| elsewhere.eq_ignore_ascii_case(name))
    };
    ours.len() == theirs.len() && !ours.iter().zip(theirs).any(misplaced)
}

/// `parts` are in the order of the plan's targets.
pub fn combine(plan: &Plan, parts: Vec<Outcome>) -> Result<Outcome> {
    let one_row_each = plan
        .targets
        .iter()
        .zip(&parts)
        .all(|(target, part)| part.rows.as_ref().is_some_and(|rows| rows.len() == target.rows.len()));
    let mut parts = parts.into_iter().zip(&plan.targets);
    let Some((mut whole, first)) = parts.next() else { return Ok(Outcome::default()) };
    for (part, target) in parts {
        let (ours, theirs) = (&first.shard.id, &target.shard.id);
        match plan.combine {
            Combine::Copies { counts_agree: true } if part.count() != whole.count() => {
                let counts = format!("{} rows on `{ours}` and {} on `{theirs}`", whole.count(), part.count());
                return Err(Code::ReplicasDiffer
                    .error(format!("the copies of a replicated table differ: the statement met {counts}"))
                    .on(theirs));
            }
            Combine::Copies { .. } => {}
            Combine::Concatenate => {
                if let (Some(left), Some(right)) = (&whole.columns, &part.columns)
                    && !line_up(left, right)
                {
                    let columns =
                        format!("`{ours}` gives ({}) and `{theirs}` gives ({})", left.join(", "), right.join(", "));
                    return Err(Code::Unsupported
                        .error(format!("the shards' columns differ: {columns}; list the columns"))
                        .on(theirs));
                }
                whole.rows_affected = whole.rows_affected.zip(part.rows_affected).map(|(ours, theirs)| ours + theirs);
                whole.columns = whole.columns.or(part.columns);
                if let Some(rows) = part.rows {
                    whole.rows.get_or_insert_default().extend(rows);
                }
            }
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

//! Finds the values that a unique index has on more than one shard. Two such rows cannot move to the same shard.
//!
//! The values are compared by their hashes, a share of them in each pass, and the database then confirms each find.

use super::obstacles::Inspection;
use super::scan::{first_row, scan};
use crate::error::Result;
use crate::ids::ShardId;
use crate::routing::{Draft, Part, Placed, Selection};
use crate::shards::Column;
use crate::value::{Key, KeyKind, Value};
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};

/// So many rows' hashes take about 50 MB.
const ROWS_IN_A_PASS: u64 = 1 << 20;
const MAX_PASSES: u64 = 32;
/// How many suspects of each kind are shown to the database, and how many of those are named.
const SUSPECTS: usize = 100;
const EXAMPLES: usize = 5;

/// Spells a value alike for all that its column may call equal.
fn likeness(column: &Column, value: &Value) -> String {
    let param = value.to_param();
    match KeyKind::of(column.column_type).and_then(|kind| kind.key(&param).ok()?) {
        Some(Key::Text(text)) if !column.case_blind => text,
        Some(key) => key.identity(),
        None => param.to_json(),
    }
}

/// Some values that one shard has, and another seems to.
struct Suspect<'a> {
    values: Vec<Value>,
    shards: [&'a ShardId; 2],
}

async fn confirm(part: &Part, columns: &[String], values: &[Value]) -> Result<bool> {
    let (mut draft, mut terms) = (Draft::of(part), Vec::new());
    for (column, value) in part.columns(columns)?.into_iter().zip(values) {
        terms.push(format!("{} = {}", draft.name(column), draft.value(column, value)));
    }
    let sql = format!("SELECT 1 FROM {} WHERE {} LIMIT 1", draft.from(), terms.join(" AND "));
    Ok(first_row(part, &draft.finish(sql)).await?.is_some())
}

/// Gives the suspects whose rows would stay apart, and those whose rows would meet.
async fn suspects<'a>(
    parts: &[(&'a ShardId, &Part)],
    target: &Placed,
    columns: &[String],
    passes: u64,
) -> Result<[Vec<Suspect<'a>>; 2]> {
    let (hasher, mut found) = (RandomState::new(), [Vec::new(), Vec::new()]);
    for pass in 0..passes {
        let mut seen = HashMap::new();
        for (id, part) in parts {
            let own = part.columns(columns)?;
            let filled =
                Vec::from_iter(own.iter().map(|column| format!("{} IS NOT NULL", Draft::of(part).name(column))))
                    .join(" AND ");
            let visit = |mut row: Vec<Value>, destination: Option<ShardId>| {
                let values = row.split_off(target.key().len());
                let hash = hasher
                    .hash_one(Vec::from_iter(own.iter().zip(&values).map(|(column, value)| likeness(column, value))));
                if hash % passes != pass {
                    return;
                }
                let [apart, meeting] = [hash, hasher.hash_one((hash, destination.as_ref().unwrap_or(id).as_ref()))]
                    .map(|hash| *seen.entry(hash).or_insert(*id));
                let (kind, other) = if meeting != *id { (1, meeting) } else { (0, apart) };
                if other != *id && found[kind].len() < SUSPECTS {
                    found[kind].push(Suspect { values, shards: [other, *id] });
                }
            };
            scan(
                part,
                &part.meeting(&[target.key(), columns].concat(), Selection::default(), &filled)?,
                Some(target),
                visit,
            )
            .await?;
        }
    }
    Ok(found)
}

/// `counts` are the table's rows on each shard.
pub async fn find(inspection: &mut Inspection<'_>, target: &Placed, counts: &BTreeMap<ShardId, u64>) -> Result<()> {
    let (member, passes) = (inspection.member, counts.values().sum::<u64>().div_ceil(ROWS_IN_A_PASS));
    let (name, parts) = (&member.name, Vec::from_iter(member.parts.iter().filter(|(id, _)| counts[*id] > 0)));
    let ([(_, first), _, ..], false) = (&parts[..], member.is_container()) else { return Ok(()) };
    for columns in first.shard.catalog.plain_unique(&first.name).await? {
        let list = columns.join(", ");
        if target.key().iter().all(|key| columns.contains(key))
            || parts.iter().any(|(_, part)| part.columns(&columns).is_err())
        {
            continue;
        }
        if passes > MAX_PASSES {
            inspection
                .warnings
                .push(format!("`{name}` has too many rows to be searched for a ({list}) that is on two shards"));
            continue;
        }
        for (will_meet, all) in [false, true].into_iter().zip(suspects(&parts, target, &columns, passes).await?) {
            let mut examples = Vec::new();
            for Suspect { values, shards: [one, other] } in all {
                if examples.len() <= EXAMPLES && confirm(&member.parts[one], &columns, &values).await? {
                    let values = Vec::from_iter(values.iter().map(|value| value.to_param().to_string())).join(", ");
                    examples.push(if examples.len() < EXAMPLES {
                        format!("({values}) on `{one}` and `{other}`")
                    } else {
                        "and more".into()
                    });
                }
            }
            let line = format!("`{name}` has duplicates of the unique ({list}): {}", examples.join(", "));
            match (examples.is_empty(), will_meet) {
                (true, _) => {}
                (_, true) => inspection
                    .obstacles
                    .push(format!("{line}. They would meet on one shard; give one row of each another value")),
                (_, false) => inspection.warnings.push(line),
            }
        }
    }
    Ok(())
}

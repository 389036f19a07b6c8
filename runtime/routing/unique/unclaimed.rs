//! Refuses the writes that would store a unique value without claiming it.

use crate::error::{Code, Result};
use crate::routing::placements::Placements;
use crate::shards::{Effects, Objects, Routine, Table};

fn refuse(what: &str, column: &str, table: &str) -> Result<()> {
    Err(Code::Unsupported.error(format!(
        "{what} would store `{column}` of `{table}`, which has values that are unique over all shards, and no other shard would \
         see that; write it in a statement on that table"
    )))
}

/// `written` is the table or view into which the statement itself stores rows.
pub fn check_unclaimed(
    placements: &Placements,
    objects: &Objects,
    written: Option<&Table>,
    effects: &Effects,
) -> Result<()> {
    for (table, records) in placements.unique_records().iter() {
        let name = table.rsplit('.').next().unwrap_or_default();
        // A claim names its row's shard key.
        let key = placements.get(table).map(|placed| placed.key().to_vec()).unwrap_or_default();
        for column in records.iter().flat_map(|record| &record.columns).chain(&key) {
            let assigned = format!("{name}.{column}");
            let stores = |routine: &&Routine| routine.inserted.contains(name) || routine.assigned.contains(&assigned);
            if let Some(code) = effects.code.iter().find(|code| objects.reached_from(code, true).iter().any(stores)) {
                return refuse(&format!("`{}`", code.name), column, table);
            }
            if effects.cascades.iter().any(|one| one.child == name && one.child_column == *column) {
                return refuse("a foreign key", column, table);
            }
            if let Some(view) = written.filter(|view| view.is_view_of(name) && !view.name.eq_ignore_ascii_case(name)) {
                return refuse(&format!("`{}`", view.name), column, table);
            }
        }
    }
    Ok(())
}

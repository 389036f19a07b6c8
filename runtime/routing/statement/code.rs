//! Checks what a shard would run beside the statement itself: users' functions, triggers, and the actions of foreign keys.
//! All of these see only that shard's rows, and no routing sees them.

use super::routed::{Routed, Stop};
use crate::error::{Code, Result};
use crate::routing::placements::Placed;
use crate::routing::unique::check_unclaimed;
use crate::shards::{Change, Column, Objects, Routine, Table, TableKind};
use crate::sql::{Cell, FunctionKind, NewValue, Row, Script, is_moment};
use crate::value::Param;
use std::collections::BTreeSet;
use std::sync::Arc;

impl Routed<'_> {
    /// The changes that a write may make to its table.
    pub fn changes(&self) -> &'static [Change] {
        match (&self.statement.insert, self.statement.assignments.is_empty()) {
            (Some(insert), _) if insert.replaces => &Change::ALL,
            (Some(_), false) => &[Change::Insert, Change::Update],
            (Some(_), true) => &[Change::Insert],
            (None, false) => &[Change::Update],
            (None, true) => &[Change::Delete],
        }
    }

    fn placed_among(&self, names: &BTreeSet<String>, test: fn(&Placed) -> bool) -> Option<Arc<Placed>> {
        self.placements.find_distributed(|table, name| test(table) && names.contains(name))
    }

    fn check_calls(&self, objects: &Objects, tables: &[Arc<Table>]) -> Result<()> {
        let own =
            self.statement.outline.calls.iter().map(|call| call.name.rsplit('.').next().unwrap_or_default().to_owned());
        let views = tables
            .iter()
            .filter_map(|table| if let TableKind::View(text) = &table.kind { Script::new(text).ok() } else { None });
        let names =
            BTreeSet::from_iter(own.chain(views.flat_map(|script| Vec::from_iter(script.called(script.all())))));
        for code in names.iter().flat_map(|name| objects.functions_named(name)) {
            for routine in objects.reached_from(code, false) {
                let problem = match self.placed_among(&routine.tables, Placed::is_spread).filter(|_| !self.is_under_key)
                {
                    Some(table) => format!(
                        "uses the sharded table `{}`, and would see only one shard's rows; write its query into the statement, \
                         or name a `key` to run it under",
                        table.name
                    ),
                    None if let Some(table) = self.placed_among(&routine.written, Placed::has_copies) => {
                        format!("writes the replicated table `{}`, and would change only one copy", table.name)
                    }
                    None => continue,
                };
                return Err(Code::Unsupported.error(format!("the function {}() {problem}", code.name)));
            }
        }
        Ok(())
    }

    fn check_triggers(&self, objects: &Objects, table: &Table) -> Result<()> {
        let own = table.name.to_lowercase();
        for trigger in objects.triggers_of(&own, self.changes()) {
            for routine in objects.reached_from(trigger, true) {
                let sets_key = |table: &Placed, name: &str| {
                    table.key().iter().any(|key| routine.assigned.contains(&format!("{name}.{key}")))
                };
                if let Some(other) =
                    self.placements.find_distributed(|table, name| table.is_spread() && sets_key(table, name))
                {
                    return Err(Code::ShardKeyChange.error(format!(
                        "the trigger `{}` sets the shard key of `{}`, and its rows would not move",
                        trigger.name, other.name
                    )));
                }
                let repeats = |other: &Placed, name: &str| other.is_spread() && routine.inserted.contains(name);
                if let Some(other) = self.placements.find_distributed(repeats).filter(|_| self.tables[0].has_copies()) {
                    return Err(Code::Unsupported.error(format!(
                        "the trigger `{}` runs on each copy of `{own}`, and would insert its row into every shard of `{}`",
                        trigger.name, other.name
                    )));
                }
                // The first copy's values overrule the others', but only in the rows that the statement itself stores.
                let pins = |column: &str| routine.pinned.contains(column);
                let sets_own_row = self.changes() != [Change::Delete]
                    && !routine.inserted.contains(&own)
                    && (pins("rowid") || table.row_key().is_some_and(|key| key.iter().all(|column| pins(column))));
                let differs = |other: &Placed, name: &str| {
                    let is_alike =
                        other.layout == self.tables[0].layout && ((name == own && sets_own_row) || !routine.varies);
                    other.has_copies() && routine.written.contains(name) && !is_alike
                };
                if let Some(other) = self.placements.find_distributed(differs) {
                    return Err(Code::Unsupported.error(format!(
                        "the trigger `{}` writes the replicated table `{}`, whose copies would then differ",
                        trigger.name, other.name
                    )));
                }
            }
        }
        Ok(())
    }

    /// Refuses a write that a foreign key's action would carry on to a shard key.
    fn check_cascades(&self, objects: &Objects, table: &Table) -> Result<()> {
        let own = table.name.to_lowercase();
        let set = self.statement.assignments.iter().filter(|set| set.value != NewValue::Same);
        let mut changed = Vec::from_iter(set.map(|set| (own.as_str(), Some(set.column.as_str()))));
        changed.extend(self.changes().contains(&Change::Delete).then_some((own.as_str(), None)));
        let mut next = 0;
        while let Some((parent, column)) = changed.get(next).copied() {
            next += 1;
            let event = if column.is_some() { Change::Update } else { Change::Delete };
            for cascade in objects.cascades.iter().filter(|one| one.parent == parent && one.events.contains(&event)) {
                let reached = (cascade.child.as_str(), Some(cascade.child_column.as_str()));
                if column.is_some_and(|column| column != cascade.parent_column) || changed.contains(&reached) {
                    continue;
                }
                changed.push(reached);
                let is_copied = |child: &Placed, name: &str| child.has_copies() && name == cascade.child;
                let varies = |trigger: &&_| objects.reached_from(trigger, true).iter().any(|routine| routine.varies);
                if let Some(trigger) = objects.triggers_of(&cascade.child, &[Change::Update]).find(varies)
                    && let Some(child) = self.placements.find_distributed(is_copied)
                {
                    return Err(Code::Unsupported.error(format!(
                        "a foreign key would set off the trigger `{}`, and the copies of `{}` would then differ; update those rows first",
                        trigger.name, child.name
                    )));
                }
                let is_key = |child: &Placed, name: &str| {
                    child.is_spread() && name == cascade.child && child.key().contains(&cascade.child_column)
                };
                // A row whose own key changes is either refused a move, or stays on its shard with its children.
                let stays = |child: &Arc<Placed>| {
                    column.is_some() && self.changed_key().is_some() && child.is_colocated_with(&self.tables[0])
                };
                if let Some(child) = self.placements.find_distributed(is_key).filter(|child| !stays(child)) {
                    return Err(Code::ShardKeyChange.error(format!(
                        "a foreign key would carry this change of `{parent}` on to the shard key `{}` of `{}`, and its rows would \
                         not move; update those rows first",
                        cascade.child_column, child.name
                    )));
                }
            }
        }
        Ok(())
    }

    /// Refuses code that would store a unique value without claiming it.
    fn check_claims(&self, objects: &Objects, stop: &Stop) -> Result<()> {
        if self.placements.unique_records().is_empty() {
            return Ok(());
        }
        let (own, mut writes) = (stop.tables.first().filter(|_| self.statement.writes), Vec::new());
        for (table, change) in own.iter().flat_map(|table| self.changes().iter().map(move |change| (table, *change))) {
            let write = |column: Option<&String>| (table.name.to_lowercase(), change, column.cloned());
            if change == Change::Update {
                // An update that changes nothing still fires its triggers.
                writes.push(write(Some(&String::new())));
                let set = self.statement.assignments.iter();
                let set = set.filter(|set| set.value != NewValue::Same || self.statement.insert.is_some());
                writes.extend(set.map(|set| write(Some(&set.column))));
            } else {
                writes.push(write(None));
            }
        }
        let calls = self.statement.outline.calls.iter().map(|call| call.name.rsplit('.').next().unwrap_or_default());
        let effects = objects.effects(writes, calls.flat_map(|name| objects.functions_named(name)).collect());
        let written = own.filter(|_| self.changes() != [Change::Delete]).map(|table| &**table);
        check_unclaimed(self.placements, objects, written, &effects)
    }

    pub fn check_code(&self, objects: &Objects, stop: &Stop) -> Result<()> {
        self.check_claims(objects, stop)?;
        self.check_calls(objects, &stop.tables)?;
        let Some(table) = stop.tables.first().filter(|_| self.statement.writes) else { return Ok(()) };
        self.check_triggers(objects, table)?;
        self.check_cascades(objects, table)
    }

    /// The other replicated tables that a write's triggers write, each with its trigger's name and the code that does.
    pub fn copies_written<'o>(&self, objects: &'o Objects, table: &Table) -> Vec<(&'o str, &'o Routine, Arc<Placed>)> {
        let (own, mut found) = (table.name.to_lowercase(), Vec::new());
        for trigger in objects.triggers_of(&own, self.changes()) {
            for routine in objects.reached_from(trigger, true) {
                for written in routine.written.iter().filter(|written| **written != own) {
                    let other = self.placements.find_distributed(|other, name| other.has_copies() && name == written);
                    found.extend(other.map(|other| (trigger.name.as_str(), routine, other)));
                }
            }
        }
        found
    }

    /// A trigger that may change the row that is being written. It would change a copied row a second time.
    pub fn rewriting_trigger(&self, objects: &Objects, table: &Table) -> Option<String> {
        let own = table.name.to_lowercase();
        let rewrites = |routine: &&Routine| {
            routine.written.contains(&own) || routine.assigned.iter().any(|column| column.starts_with("new."))
        };
        let mut triggers = objects.triggers_of(&own, self.changes()).filter(|_| self.changes() != [Change::Delete]);
        triggers
            .find(|trigger| objects.reached_from(trigger, false).iter().any(rewrites))
            .map(|trigger| trigger.name.clone())
    }

    /// A trigger that may set the shard key of the row that is being written.
    pub fn key_trigger(&self, objects: &Objects, table: &Table) -> Option<String> {
        let placed = Some(&self.tables[0]).filter(|placed| placed.is_spread())?;
        let sets_key =
            |routine: &&Routine| placed.key().iter().any(|key| routine.assigned.contains(&format!("new.{key}")));
        let mut triggers = objects.triggers_of(&table.name.to_lowercase(), self.changes());
        triggers
            .find(|trigger| objects.reached_from(trigger, false).iter().any(sets_key))
            .map(|trigger| trigger.name.clone())
    }

    /// A trigger that may store another value in each copy of a replicated table. One that is not SQL may do anything.
    pub fn varying_trigger(&self, objects: &Objects, table: &Table) -> Option<String> {
        let varies = |routine: &&Routine| {
            let is_opaque = |name: &String| objects.functions_named(name).any(|code| code.routine.is_none());
            routine.varies
                || routine.called.iter().any(is_opaque)
                || self.placed_among(&routine.tables, Placed::is_spread).is_some()
        };
        let changes = self.changes().iter().copied().filter(|change| *change != Change::Delete).collect::<Vec<_>>();
        let mut triggers = objects.triggers_of(&table.name.to_lowercase(), &changes);
        let found = triggers
            .find(|trigger| trigger.routine.is_none() || objects.reached_from(trigger, true).iter().any(varies));
        found.map(|trigger| trigger.name.clone())
    }

    /// Says what in a write could give each copy of a replicated table other rows.
    pub fn what_varies(&self, objects: &Objects, table: &Table) -> Option<String> {
        let statement = self.statement;
        let call = statement.calls(FunctionKind::Volatile).or(statement.calls(FunctionKind::Unknown)).map(String::from);
        let own = statement
            .outline
            .calls
            .iter()
            .find(|call| objects.is_function(&call.name))
            .map(|call| format!("{}()", call.name));
        let is_limited = statement.has_limit
            || statement.outline.queries[0].write.as_ref().is_some_and(|write| !write.limit.is_empty());
        let moment = self
            .params
            .iter()
            .find(|param| matches!(param, Param::Text(text) if is_moment(text)))
            .map(Param::to_string);
        let is_defaulted = |column: &&Column| {
            let inserted = statement.insert.as_ref().filter(|_| column.varying_default).is_some_and(|insert| {
                let position = match insert.columns.as_slice() {
                    [] => table.positional_columns().position(|other| other.name == column.name),
                    listed => listed.iter().position(|name| *name == column.name),
                };
                // A NULL may stand for the default too, as in a counter or in MySQL's TIMESTAMP.
                let is_given = |row: &Row| matches!(position.and_then(|at| row.cells.get(at)), Some(Cell::Operand(operand)) if *operand.value(self.params) != Param::Null);
                insert.rows.as_ref().is_none_or(|rows| !rows.iter().all(is_given))
            });
            inserted
                || match statement.assignments.iter().find(|set| set.column == column.name) {
                    Some(_) => column.varying_default,
                    None => column.varies_on_update && !statement.assignments.is_empty(),
                }
        };
        let default = table.columns.iter().filter(|column| !column.generated).find(is_defaulted);
        call.or(own)
            .or(moment)
            .or(is_limited.then(|| "LIMIT".into()))
            .or(default.map(|column| format!("the default of `{}`", column.name)))
    }
}

//! Finds what would keep one table's rows from arriving as they are, or from being used afterwards.

use super::colocation_group::{ColocationGroup, Member, is_same_table};
use super::links::LinkFinder;
use super::plan::{Plan, Way};
use super::scan::scan;
use crate::error::{Class, Code, Result, counted};
use crate::ids::ShardId;
use crate::log::Layout;
use crate::routing::{Destination, Part, Placed, Selection, record_name};
use crate::schema::Definitions;
use crate::shards::{Change, Query, TableKind, text};
use crate::sql::TableName;
use crate::transactions::Coordinator;
use crate::value::Value;
use std::collections::BTreeSet;

pub struct Inspection<'a> {
    pub coordinator: &'a Coordinator,
    plan: &'a Plan,
    group: &'a ColocationGroup,
    pub member: &'a Member,
    /// The placement that the rows are going to, unless the table moves as a whole.
    target: Option<&'a Placed>,
    pub obstacles: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> Inspection<'a> {
    pub fn new(
        coordinator: &'a Coordinator,
        plan: &'a Plan,
        group: &'a ColocationGroup,
        member: &'a Member,
        target: Option<&'a Placed>,
    ) -> Self {
        Self { coordinator, plan, group, member, target, obstacles: Vec::new(), warnings: Vec::new() }
    }

    /// Where another table will be once the plan has been carried out.
    fn layout_of(&self, table: &TableName) -> Option<Layout> {
        let mut members = self.plan.copies.iter().chain([&self.plan.group]).flat_map(|group| &group.0);
        let placements = &self.coordinator.router.placements;
        let name = placements.find_whole(table).map_or_else(|| record_name(table), |(whole, _)| whole.name.clone());
        let member = members.find(|member| member.name == name).map(|member| member.to.clone());
        member.or_else(|| Some(placements.find(&TableName::unquoted(&name)).ok()?.layout.clone()))
    }

    /// Describes the rows that go from one shard to another and are `faulty`, among those for which a condition holds.
    /// `faulty` gets their values in `columns`.
    async fn rows(
        &self,
        (from, to): (&Part, &ShardId),
        condition: &str,
        columns: &[String],
        faulty: impl Fn(&[Value]) -> bool,
    ) -> Result<Option<String>> {
        let (key, mut count, mut example) = (self.target.map_or(&[][..], Placed::key), 0_u64, String::new());
        let note = |row: Vec<Value>, shard: Option<ShardId>| {
            if shard.as_ref().or(self.target.is_none().then_some(to)) == Some(to) && faulty(&row[key.len()..]) {
                count += 1;
                example = Vec::from_iter(row[..key.len()].iter().map(|value| value.to_param().to_string())).join(", ");
            }
        };
        scan(from, &from.meeting(&[key, columns].concat(), Selection::default(), condition)?, self.target, note)
            .await?;
        let example = if example.is_empty() { example } else { format!(", as under the key {example},") };
        Ok((count > 0)
            .then(|| format!("{} of `{}` on `{}`{example}", counted(count, "row"), self.member.name, from.shard.id)))
    }

    /// Notes an obstacle for each condition that some rows meet. It is followed by `verb`, its description, and `remedy`.
    async fn forbid(
        &mut self,
        flow: (&Part, &ShardId),
        conditions: &[(String, String)],
        verb: &str,
        remedy: &str,
    ) -> Result<()> {
        let any = Vec::from_iter(conditions.iter().map(|(_, condition)| format!("({condition})"))).join(" OR ");
        if conditions.is_empty() || (conditions.len() > 1 && self.rows(flow, &any, &[], |_| true).await == Ok(None)) {
            return Ok(());
        }
        for (what, condition) in conditions {
            match self.rows(flow, condition, &[], |_| true).await {
                Ok(rows) => self.obstacles.extend(rows.map(|rows| format!("{rows} {verb} {what}; {remedy}"))),
                Err(error) if error.code.class() == Class::Unavailable => return Err(error),
                Err(error) => self
                    .warnings
                    .push(format!("the rows of `{}` could not be tested against {what}: {error}", self.member.name)),
            }
        }
        Ok(())
    }

    /// Looks for stored values that an INSERT into the new table would refuse, and for state outside the rows.
    async fn of_rows(&mut self, source: &ShardId, to: &ShardId, ignores_foreign_keys: bool) -> Result<()> {
        let member = self.member;
        let (from, part, mut rules) = (member.part(source)?, member.part(to)?, Vec::new());
        if from.shard.engine == part.shard.engine {
            rules =
                LinkFinder(&part.shard).conditions(part.shard.engine.dialect().moves.broken_rules, &part.name).await?;
        }
        for column in part.table.columns.iter().filter(|column| !column.nullable) {
            let own = from.table.column(&column.name).filter(|own| own.nullable);
            rules.extend(own.map(|own| {
                (
                    format!("the NOT NULL of `{}` on `{to}`", own.name),
                    format!("t.{} IS NULL", from.shard.engine.quote(&own.spelling)),
                )
            }));
        }
        for reference in
            member.links[to].references.iter().filter(|reference| !reference.is_checked && !ignores_foreign_keys)
        {
            // In table mode, the parent has another name on the old shard.
            let own = member.links[source].references.iter().find(|own| own.columns == reference.columns);
            let reference = own.filter(|_| member.is_in_table_mode(source, to)).unwrap_or(reference);
            rules.push((format!("the foreign key to `{}`", reference.table), from.is_orphan(reference)));
        }
        self.forbid(
            (from, to),
            &rules,
            "would be refused by",
            "mend those rows, or drop that rule on every shard for the time",
        )
        .await?;
        self.forbid(
            (from, to),
            &member.links[source].outside,
            "would leave behind",
            "store that in the row, as in a bytea column",
        )
        .await?;
        let destination = Destination { shard: part.shard.clone(), name: part.name.clone(), table: part.table.clone() };
        for column in part.table.columns.iter().filter(|column| !column.generated) {
            if from.table.column(&column.name).is_some_and(|own| own.column_type != column.column_type) {
                let is_unfit = |values: &[Value]| destination.fitted(&column.name, &values[0]).is_err();
                let rows = self.rows((from, to), "1 = 1", std::slice::from_ref(&column.name), is_unfit).await?;
                self.obstacles.extend(rows.map(|rows| {
                    format!("{rows} would not fit the type of `{}` on `{to}`; widen it there", column.name)
                }));
            }
        }
        Ok(())
    }

    /// Looks for the tables that the rows' foreign keys and triggers need, and that the new shard will not have.
    async fn of_needs(&mut self, source: &ShardId, to: &ShardId) -> Result<()> {
        let member = self.member;
        let (from, part, name) = (member.part(source)?, member.part(to)?, &member.name);
        let lacks = |table: &TableName| {
            self.layout_of(table).is_some_and(|layout| layout.databases().all(|id| *id != part.shard.id))
        };
        let mut obstacles = Vec::new();
        for parent in member.links[to].references.iter().map(|reference| &reference.table) {
            if lacks(parent) && !is_same_table(parent, &part.name) {
                obstacles.push(format!("`{name}` refers to `{parent}`, whose rows will not be on `{to}`; replicate that, or give both the same placement"));
            }
        }
        let (objects, mut used) = (from.shard.catalog.objects().await?, BTreeSet::new());
        for trigger in objects.triggers_of(&from.table.name.to_lowercase(), &Change::ALL) {
            for routine in objects.reached_from(trigger, true) {
                used.extend(routine.tables.iter().map(|table| (table.clone(), trigger.name.clone())));
            }
        }
        for (table, trigger) in used {
            let table = TableName::unquoted(&table);
            let is_own = table.0.len() == 1 && !table.to_string().starts_with("pg_") && lacks(&table);
            if is_own
                && from.shard.catalog.table(&table).await?.is_some_and(|found| matches!(found.kind, TableKind::Plain))
            {
                obstacles.push(format!(
                    "the trigger `{trigger}` of `{name}` uses `{table}`, whose rows will not be on `{to}`; give both the same placement"
                ));
            }
        }
        self.obstacles.append(&mut obstacles);
        Ok(())
    }

    /// Inspects the move of rows from one shard to another. A table that is missing has been noted already.
    pub async fn of_flow(&mut self, source: &ShardId, to: &ShardId) -> Result<()> {
        let (member, group) = (self.member, self.group);
        let (Some(from), Some(part), false) = (member.parts.get(source), member.parts.get(to), member.is_container())
        else {
            return Ok(());
        };
        let mut ignores_foreign_keys = false;
        for shard in [&from.shard, &part.shard] {
            match group.need(shard) {
                Ok(need) if need.can_be_met(shard).await? => {
                    ignores_foreign_keys = shard.engine.dialect().moves.ignores_foreign_keys
                }
                Ok(need) => {
                    self.obstacles.extend(need.unmet(shard).map(|error| error.message));
                    ignores_foreign_keys = false;
                }
                Err(error) => self.obstacles.push(error.message),
            }
        }
        if group.0.iter().find(|other| !other.parts.is_empty()).is_some_and(|first| first.name == member.name) {
            match group.guard_triggers(&self.coordinator.shards, None).await {
                Err(error) if error.code == Code::PlacementConflict => self.obstacles.push(error.message),
                checked => checked?,
            }
        }
        if let Some(sql) = from.shard.engine.dialect().moves.unseen_state {
            for row in from.shard.connections.look_up(&Query::own(from.shard.engine, sql, &[])).await? {
                self.warnings.push(format!(
                    "`{source}` has {}, which do not move; only a column of the type oid is seen to refer to one",
                    text(&row, 0)
                ));
            }
        }
        if !member.is_in_table_mode(source, to) {
            let (ours, theirs) = (Definitions::read(&from.shard).await?, Definitions::read(&part.shard).await?);
            self.warnings.extend(ours.differences(&theirs, &member.name).into_iter().map(|difference| difference.text));
        }
        self.of_needs(source, to).await?;
        self.of_rows(source, to, ignores_foreign_keys).await
    }

    /// Checks other tables' triggers for a table that is whole on a shard today, and will not be afterwards. The trigger of a
    /// table that moves with it goes on finding its own key's rows.
    pub async fn of_other_triggers(&mut self) -> Result<()> {
        let member = self.member;
        let loses_rows =
            |id| member.from.shards().contains(id) && !(member.to.key().is_empty() && member.to.shards().contains(id));
        for (id, part) in member.parts.iter().filter(|(id, _)| member.from.key().is_empty() && loses_rows(*id)) {
            for (trigger, table) in LinkFinder(&part.shard).triggers_that_name(&part.name).await? {
                if self.plan.way == Way::OnlyIfEmpty
                    || !self.group.0.iter().any(|other| other.is(id, &TableName::unquoted(&table)))
                {
                    self.obstacles.push(format!(
                        "the trigger `{trigger}` on `{id}` names `{}`, and would go on using it there; drop it",
                        member.name
                    ));
                }
            }
        }
        Ok(())
    }
}

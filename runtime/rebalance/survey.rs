//! Counts which rows would move where, and finds what would stop them. Each shard is read by itself, and nothing is changed.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use super::duplicates;
use super::links::joins_keys;
use super::obstacles::Inspection;
use super::plan::{Plan, Way};
use super::scan::{first_row, scan};
use crate::error::{Class, Error, Result};
use crate::ids::{Digest, ShardId};
use crate::routing::{KeyRange, Part, Placed, Selection};
use crate::shards::Query;
use crate::transactions::Coordinator;
use crate::value::Value;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// So many rows take about a second to move, and those of one key or one whole table cannot be parted.
const MANY_ROWS: u64 = 20_000;
const EXAMPLES: usize = 5;

#[derive(Serialize, JsonSchema)]
pub struct Flow {
    from: ShardId,
    to: ShardId,
    rows: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Share {
    shard: ShardId,
    before: u64,
    after: u64,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct TableSurvey {
    name: String,
    rows: u64,
    rows_to_move: u64,
    moves: Vec<Flow>,
    spread: Vec<Share>,
    /// The number of rows whose keys no shard takes.
    unplaceable_rows: u64,
    /// Some keys of the rows that would move, or cannot be placed.
    #[schemars(with = "Vec<Vec<serde_json::Value>>")]
    examples: Vec<Vec<Value>>,
}

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "RebalanceSurvey")]
pub struct Survey {
    pub rows_to_move: u64,
    pub unplaceable_rows: u64,
    tables: Vec<TableSurvey>,
    warnings: Vec<String>,
    /// No row is moved while there is an obstacle.
    pub obstacles: Vec<String>,
    /// A start that is given this applies the placement that has been surveyed here, or is refused.
    placement: Option<Digest>,
    /// The name of the one key that is to move.
    #[serde(skip)]
    pin: Option<String>,
}

async fn first_number(part: &Part, query: &Query) -> Result<u64> {
    Ok(first_row(part, query).await?.and_then(|row| row.first()?.as_int()).unwrap_or_default() as u64)
}

/// The rows of one shard by where they belong, with `None` for nowhere.
type Tally = BTreeMap<Option<ShardId>, u64>;

/// With the name of a pin, all other keys count as staying.
async fn tally(
    part: &Part,
    (id, target): (&ShardId, &Placed),
    pin: Option<&str>,
    examples: &mut Vec<Vec<Value>>,
) -> Result<Tally> {
    let mut tally = Tally::new();
    let count = |key: Vec<Value>, shard: Option<ShardId>| {
        let stays = shard.as_ref() != Some(id) && pin.is_some() && target.pin_of(&key).as_deref() != pin;
        let shard = if stays { Some(id.clone()) } else { shard };
        examples.extend((shard.as_ref() != Some(id) && examples.len() < EXAMPLES).then_some(key));
        *tally.entry(shard).or_default() += 1;
    };
    scan(part, &part.keys(target.key(), KeyRange::default(), false)?, Some(target), count).await?;
    Ok(tally)
}

impl TableSurvey {
    fn finish(mut self, member: &Member, counts: &BTreeMap<ShardId, u64>, are_copies: bool) -> Self {
        let flowing = |end: fn(&Flow) -> &ShardId, id| {
            self.moves.iter().filter(|flow| end(flow) == id).map(|flow| flow.rows).sum::<u64>()
        };
        let shards = member.shards();
        let share = |id| {
            let before = counts.get(id).copied().unwrap_or_default();
            let after = match are_copies {
                true => self.rows * u64::from(member.to.shards().contains(id)),
                false => before + flowing(|flow| &flow.to, id) - flowing(|flow| &flow.from, id),
            };
            Share { shard: id.clone(), before, after }
        };
        self.spread = shards.iter().map(share).collect();
        Self { name: member.name.clone(), rows_to_move: self.moves.iter().map(|flow| flow.rows).sum(), ..self }
    }
}

impl Survey {
    /// Records an error of the class `Invalid` as an obstacle, and passes any other error on.
    fn note<T>(&mut self, checked: Result<T>) -> Result<Option<T>> {
        match checked {
            Err(Error { code, message, .. }) if code.class() == Class::Invalid => {
                self.obstacles.extend((!self.obstacles.contains(&message)).then_some(message));
                Ok(None)
            }
            checked => checked.map(Some),
        }
    }

    fn add(&mut self, table: TableSurvey) {
        self.rows_to_move += table.rows_to_move;
        self.unplaceable_rows += table.unplaceable_rows;
        self.tables.push(table);
    }

    /// Gives the rows on each shard that has the table.
    async fn count(&mut self, member: &Member) -> Result<BTreeMap<ShardId, u64>> {
        let mut counts = BTreeMap::new();
        for (id, part) in &member.parts {
            counts.insert(id.clone(), first_number(part, &part.count()).await?);
        }
        self.check_new_shards(member, &counts)?;
        Ok(counts)
    }

    fn check_new_shards(&mut self, member: &Member, counts: &BTreeMap<ShardId, u64>) -> Result<()> {
        for id in member.shards().iter().filter(|_| !member.parts.is_empty() && !member.is_container()) {
            self.note(member.part(id))?;
            if let Some(rows @ 1..) = counts.get(id).filter(|_| !member.from.shards().contains(id)) {
                self.obstacles
                    .push(format!("`{}` has {rows} rows on `{id}`, which is new to it; empty it there", member.name));
            }
        }
        Ok(())
    }

    fn take(&mut self, Inspection { obstacles, warnings, .. }: Inspection) {
        for (own, more) in [(&mut self.obstacles, obstacles), (&mut self.warnings, warnings)] {
            for line in more {
                own.extend((!own.contains(&line)).then_some(line));
            }
        }
    }

    async fn of_whole(&mut self, coordinator: &Coordinator, plan: &Plan, group: &ColocationGroup) -> Result<()> {
        self.note(group.check())?;
        for member in &group.0 {
            let (counts, source) = (self.count(member).await?, &member.from.shards()[0]);
            let (rows, name) = (counts.get(source).copied().unwrap_or_default(), &member.name);
            let added = member.to.shards().iter().filter(|id| rows > 0 && !member.from.shards().contains(id));
            let moves = Vec::from_iter(added.map(|id| Flow { from: source.clone(), to: id.clone(), rows }));
            let mut inspection = Inspection::new(coordinator, plan, group, member, None);
            for flow in &moves {
                self.note(coordinator.shards.check_writable(&flow.to, false))?;
                Box::pin(inspection.of_flow(source, &flow.to)).await?;
            }
            self.take(inspection);
            if rows > MANY_ROWS {
                self.warnings.push(format!(
                    "`{name}` is not sharded, so its {rows} rows move at once, and its requests wait meanwhile"
                ));
            }
            self.add(TableSurvey { rows, moves, ..TableSurvey::default() }.finish(member, &counts, true));
        }
        Ok(())
    }

    async fn of_unmovable(&mut self, member: &Member) -> Result<()> {
        let (counts, name) = (self.count(member).await?, &member.name);
        let rows = counts.values().sum();
        if rows > 0 {
            self.obstacles.push(format!(
                "rows cannot follow a change of the key's columns, of a shard's `database` or `table_pattern`, from \
                 sharded to another kind, or from replicated to sharded; export `{name}`, empty it, rebalance it, and import it again"
            ));
        }
        self.add(TableSurvey { rows, ..TableSurvey::default() }.finish(member, &counts, false));
        Ok(())
    }

    /// Checks a shard that rows will leave.
    async fn check_source(&mut self, group: &ColocationGroup, member: &Member, id: &ShardId) -> Result<()> {
        let (part, links, name) = (&member.parts[id], &member.links[id], &member.name);
        for (referrer, owner) in links.referrers.iter().filter_map(|one| Some((one, group.owner(id, one)?))) {
            let theirs = &owner.parts[id];
            let own_key = theirs.key_spellings()?;
            if !joins_keys(&referrer.columns, &own_key, &part.order)
                && first_row(part, &part.referred_to(referrer, Some(&own_key), Selection::default())?).await?.is_some()
            {
                self.obstacles.push(format!("rows of `{}` on `{id}` refer to rows of `{name}` with another shard key, and could be parted from them", owner.name));
            }
        }
        let has_only_key = |columns: &Vec<String>| columns.iter().all(|column| part.order.contains(column));
        if !part.table.unique.iter().any(has_only_key)
            && let rows @ MANY_ROWS.. = first_number(part, &part.largest_key()?).await?
        {
            self.warnings.push(format!("one key of `{name}` has {rows} rows on `{id}`; if it moves, they move at once, and requests wait meanwhile"));
        }
        Ok(())
    }

    fn warn_of(&mut self, member: &Member, declared: &[Vec<String>], counts: &BTreeMap<ShardId, u64>) {
        let (name, mut warnings) = (&member.name, BTreeSet::new());
        for (id, part) in &member.parts {
            if counts[id] > MANY_ROWS && !member.links[id].indexed.contains(&part.order[0]) {
                warnings.insert(format!(
                    "no index of `{name}` starts with `{}`, so each batch reads the whole table; make one first",
                    part.order[0]
                ));
            }
            for columns in
                part.table.unique.iter().filter(|columns| part.table.may_repeat(columns, &part.order, declared))
            {
                warnings.insert(format!("({}) of `{name}` is unique within each shard only, and a batch fails if it brings two equal ones together; `check` shows how to make it unique over all", columns.join(", ")));
            }
        }
        self.warnings.extend(warnings);
    }

    async fn of_sharded(&mut self, coordinator: &Coordinator, plan: &Plan, member: &Member) -> Result<()> {
        let group = &plan.group;
        if !member.views.is_empty() {
            for id in member.to.shards().iter().filter(|id| !member.views.contains_key(*id)) {
                self.obstacles.push(format!(
                    "shard `{id}` has no view `{}`; make it there with `shardwright schema copy`",
                    member.name
                ));
            }
            return Ok(());
        }
        let Some(placement) = self.note(member.placement_at_end(coordinator))? else { return Ok(()) };
        let target = coordinator.router.placements.rehearsal(&member.name, placement).await?;
        let (mut table, mut counts) = (TableSurvey::default(), BTreeMap::new());
        for (id, part) in &member.parts {
            let mut tally = tally(part, (id, &target), self.pin.as_deref(), &mut table.examples).await?;
            counts.insert(id.clone(), tally.values().sum());
            table.unplaceable_rows += tally.remove(&None).unwrap_or_default();
            tally.remove(&Some(id.clone()));
            if !tally.is_empty() {
                self.check_source(group, member, id).await?;
            }
            for (to, rows) in tally.into_iter().filter_map(|(to, rows)| Some((to?, rows))) {
                self.note([id, &to].into_iter().try_for_each(|id| coordinator.shards.check_writable(id, true)))?;
                table.moves.push(Flow { from: id.clone(), to, rows });
            }
        }
        self.check_new_shards(member, &counts)?;
        let mut inspection = Inspection::new(coordinator, plan, group, member, Some(&target));
        for Flow { from, to, .. } in &table.moves {
            Box::pin(inspection.of_flow(from, to)).await?;
        }
        Box::pin(duplicates::find(&mut inspection, &target, &counts)).await?;
        self.take(inspection);
        if !table.moves.is_empty() {
            self.warn_of(member, &coordinator.router.placements.wanted_unique(&target), &counts);
        }
        if table.unplaceable_rows > 0 && member.from != member.to {
            let (rows, name) = (table.unplaceable_rows, &member.name);
            self.note::<()>(Err(obstacle(format!("the new placement has no shard for {rows} rows of `{name}`"))))?;
        }
        self.add(TableSurvey { rows: counts.values().sum(), ..table }.finish(member, &counts, false));
        Ok(())
    }

    /// `staying` are the tables that a new default shard leaves where they are.
    pub(super) fn of_home(staying: Result<Vec<String>>, placement: Digest) -> Result<Self> {
        let mut survey = Self { placement: Some(placement), ..Self::default() };
        if let Some(tables) = survey.note(staying)?.filter(|tables| !tables.is_empty()) {
            survey.warnings.push(format!(
                "these stay where they are until one of them is rebalanced in turn: {}",
                tables.join(", ")
            ));
        }
        Ok(survey)
    }

    pub async fn of(
        coordinator: &Coordinator,
        plan @ Plan { way, group, copies, left_behind }: &Plan,
        pin: Option<String>,
    ) -> Result<Self> {
        let mut survey = Self { placement: Some(plan.digest()), pin, ..Self::default() };
        for copies in copies {
            survey.of_whole(coordinator, plan, copies).await?;
        }
        for member in &group.0 {
            let mut inspection = Inspection::new(coordinator, plan, group, member, None);
            inspection.of_other_triggers().await?;
            survey.take(inspection);
        }
        match way {
            Way::Whole => survey.of_whole(coordinator, plan, group).await?,
            Way::OnlyIfEmpty => survey.of_unmovable(&group.0[0]).await?,
            Way::ByKey => {
                let copied = survey.rows_to_move;
                for member in &group.0 {
                    survey.of_sharded(coordinator, plan, member).await?;
                }
                if survey.rows_to_move > copied {
                    survey.note(group.check())?;
                }
            }
        }
        if !left_behind.is_empty() {
            survey.warnings.push(format!(
                "these are placed alike today and stay behind, so joins with them will have to gather rows: {}",
                left_behind.join(", ")
            ));
        }
        Ok(survey)
    }
}

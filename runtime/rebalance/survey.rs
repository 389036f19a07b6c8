//! Counts which rows would move where, and finds what would stop them. Each shard is read by itself, and nothing is changed.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use super::links::LinkFinder;
use super::plan::{Plan, Way};
use crate::engine::Isolation;
use crate::error::{Class, Error, Result};
use crate::ids::ShardId;
use crate::routing::{KeyRange, Part, Placed, Selection};
use crate::shards::{Branch, Budget, Query, Rank, Role, Rows};
use crate::transactions::Coordinator;
use crate::value::Value;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use tokio::sync::mpsc;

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
}

/// Runs a query on a connection of its own. The caller bounds the wait.
pub async fn read(part: &Part, query: &Query, budget: Budget) -> Result<Vec<Vec<Value>>> {
    let mut branch =
        Branch::reserve(&part.shard, Role::Reader, Some(Isolation::ReadCommitted), Rank::yielding()).await?;
    let outcome = branch.run(query, &budget).await;
    branch.rollback().await;
    Ok(outcome?.rows.unwrap_or_default())
}

pub async fn first_row(part: &Part, query: &Query) -> Result<Option<Vec<Value>>> {
    Ok(read(part, query, Budget::new(1 << 20)).await?.pop())
}

async fn first_number(part: &Part, query: &Query) -> Result<u64> {
    Ok(first_row(part, query).await?.and_then(|row| row.first()?.as_int()).unwrap_or_default() as u64)
}

/// The rows of one shard by where they belong, with `None` for nowhere.
type Tally = BTreeMap<Option<ShardId>, u64>;

async fn tally(part: &Part, (id, target): (&ShardId, &Placed), examples: &mut Vec<Vec<Value>>) -> Result<Tally> {
    let (query, (sender, mut parts)) = (part.keys(target.key(), KeyRange::default(), false)?, mpsc::channel::<Rows>(1));
    let count = async {
        let mut tally = Tally::new();
        while let Some(Rows { rows, .. }) = parts.recv().await {
            for (shard, key) in
                target.destinations_of(rows.iter().map(Vec::as_slice).collect()).await?.into_iter().zip(rows)
            {
                examples.extend((shard.as_ref() != Some(id) && examples.len() < EXAMPLES).then_some(key));
                *tally.entry(shard).or_default() += 1;
            }
        }
        Ok(tally)
    };
    Ok(tokio::try_join!(read(part, &query, Budget::streaming(sender)), count)?.1)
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

    /// Checks other tables' triggers for a table that is whole on a shard today, and will not be afterwards.
    async fn check_other_triggers(&mut self, member: &Member) -> Result<()> {
        let loses_rows =
            |id| member.from.shards().contains(id) && !(member.to.key().is_empty() && member.to.shards().contains(id));
        for (id, part) in member.parts.iter().filter(|(id, _)| member.from.key().is_empty() && loses_rows(*id)) {
            if let Some(trigger) = LinkFinder(&part.shard).trigger_that_names(&part.name).await? {
                self.obstacles.push(format!(
                    "the trigger `{trigger}` on `{id}` names `{}`, and would go on using it there; drop it",
                    member.name
                ));
            }
        }
        Ok(())
    }

    async fn of_whole(&mut self, coordinator: &Coordinator, group: &ColocationGroup) -> Result<()> {
        self.note(group.check())?;
        for member in &group.0 {
            let (counts, source) = (self.count(member).await?, &member.from.shards()[0]);
            let (rows, name) = (counts.get(source).copied().unwrap_or_default(), &member.name);
            let added = member.to.shards().iter().filter(|id| rows > 0 && !member.from.shards().contains(id));
            let moves = Vec::from_iter(added.map(|id| Flow { from: source.clone(), to: id.clone(), rows }));
            for flow in &moves {
                self.note(coordinator.shards.check_writable(&flow.to, false))?;
            }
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
            let own_key = Vec::from_iter(theirs.columns(&theirs.order)?.iter().map(|column| column.spelling.clone()));
            let is_joined = |(own, theirs): (&String, &String)| {
                referrer
                    .columns
                    .iter()
                    .any(|(one, other)| one.eq_ignore_ascii_case(own) && other.eq_ignore_ascii_case(theirs))
            };
            if !own_key.iter().zip(&part.order).all(is_joined)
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

    fn warn_of(&mut self, member: &Member, counts: &BTreeMap<ShardId, u64>) {
        let (name, mut warnings) = (&member.name, BTreeSet::new());
        for (id, part) in &member.parts {
            if counts[id] > MANY_ROWS && !member.links[id].indexed.contains(&part.order[0]) {
                warnings.insert(format!(
                    "no index of `{name}` starts with `{}`, so each batch reads the whole table; make one first",
                    part.order[0]
                ));
            }
            for columns in
                part.table.unique.iter().filter(|columns| part.order.iter().any(|key| !columns.contains(key)))
            {
                warnings.insert(format!("({}) of `{name}` is unique within each shard only, and a batch fails if it brings two equal ones together", columns.join(", ")));
            }
        }
        self.warnings.extend(warnings);
    }

    async fn of_sharded(&mut self, coordinator: &Coordinator, group: &ColocationGroup, member: &Member) -> Result<()> {
        let Some(placement) = self.note(member.placement_at_end(coordinator))? else { return Ok(()) };
        let target = coordinator.router.placements.rehearsal(&member.name, placement).await?;
        let (mut table, mut counts) = (TableSurvey::default(), BTreeMap::new());
        for (id, part) in &member.parts {
            let mut tally = tally(part, (id, &target), &mut table.examples).await?;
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
        if !table.moves.is_empty() {
            self.warn_of(member, &counts);
        }
        if table.unplaceable_rows > 0 && member.from != member.to {
            let (rows, name) = (table.unplaceable_rows, &member.name);
            self.note::<()>(Err(obstacle(format!("the new placement has no shard for {rows} rows of `{name}`"))))?;
        }
        self.add(TableSurvey { rows: counts.values().sum(), ..table }.finish(member, &counts, false));
        Ok(())
    }

    /// `staying` are the tables that a new default shard leaves where they are.
    pub(super) fn of_home(staying: Result<Vec<String>>) -> Result<Self> {
        let mut survey = Self::default();
        if let Some(tables) = survey.note(staying)?.filter(|tables| !tables.is_empty()) {
            survey.warnings.push(format!(
                "these stay where they are until one of them is rebalanced in turn: {}",
                tables.join(", ")
            ));
        }
        Ok(survey)
    }

    pub async fn of(coordinator: &Coordinator, Plan { way, group, copies, left_behind }: &Plan) -> Result<Self> {
        let mut survey = Self::default();
        for copies in copies {
            survey.of_whole(coordinator, copies).await?;
        }
        for member in &group.0 {
            survey.check_other_triggers(member).await?;
        }
        match way {
            Way::Whole => survey.of_whole(coordinator, group).await?,
            Way::OnlyIfEmpty => survey.of_unmovable(&group.0[0]).await?,
            Way::ByKey => {
                let copied = survey.rows_to_move;
                for member in &group.0 {
                    survey.of_sharded(coordinator, group, member).await?;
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

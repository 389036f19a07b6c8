//! From an operator's request to a rebalancing that is recorded and under way.

use super::carry::Carrier;
use super::colocation_group::{ColocationGroup, obstacle};
use super::plan::{self, Plan, Way};
use super::{Rebalancer, Rehearse, Report, Steer, Survey, View, WHOLE_TIME, new_record, to_freeze};
use crate::error::{Code, Result};
use crate::ids::Digest;
use crate::log::{Batch, Goal, Moving, Pins, RebalanceRecord, Watermark};
use crate::routing::OTHERS;
use crate::value::{Key, Param};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const SURVEY_TIME: Duration = Duration::from_hours(6);
/// How long a start waits for unique indexes to be built.
const BUILD_TIME: Duration = Duration::from_mins(10);

/// What an operator asks beside the table.
#[derive(Clone, Default)]
pub struct Start {
    pub dry_run: bool,
    /// 0 for no limit.
    pub rate: Option<u64>,
    /// The digest that a dry run has given. If the change is another by now, it is refused.
    pub placement: Option<Digest>,
}

impl Start {
    pub(super) fn check(&self, now: Option<&Digest>) -> Result<()> {
        if self.placement.is_none() || self.placement.as_ref() == now {
            return Ok(());
        }
        Err(Code::WrongState
            .error("the placement is no longer the one that the dry run has shown; make another dry run"))
    }
}

impl Rebalancer {
    /// Gives the tables their new placements, or sets them moving there. `record` takes the place of their earlier ones.
    async fn apply(&self, group: &ColocationGroup, way: Way, record: Option<&RebalanceRecord>) -> Result<u64> {
        let work = async |carrier: &mut Carrier<'_>| {
            let (mut changes, placements) = (Batch::default(), &self.coordinator.router.placements);
            for member in &group.0 {
                let is_same = placements
                    .get(&member.name)
                    .is_some_and(|table| table.recorded == member.from && table.moving.is_none());
                if !is_same {
                    return Err(Code::WrongState
                        .error(format!("the placement of `{}` has changed meanwhile; try again", member.name)));
                }
                if way != Way::ByKey {
                    member.check_no_new_parts(&self.coordinator.shards).await?;
                }
                let mut placement = member.placement_at_end(&self.coordinator)?;
                let gained = member
                    .shards()
                    .into_iter()
                    .filter(|id| way == Way::OnlyIfEmpty || !member.from.shards().contains(id));
                for id in Vec::from_iter(gained) {
                    carrier.check_empty(member, &id).await?;
                }
                if way == Way::ByKey {
                    let to = std::mem::replace(&mut placement.layout, member.from.clone());
                    placement.moving = Some(Moving { to, watermark: Watermark::default(), back: None });
                }
                changes.place(&member.name, Some(&placement));
            }
            let moved = if way == Way::Whole { carrier.move_whole(group).await? } else { 0 };
            if let Some(record) = record {
                let earlier = self.coordinator.log.rebalances().await?;
                earlier
                    .iter()
                    .filter(|earlier| earlier.tables.iter().any(|name| record.tables.contains(name)))
                    .for_each(|earlier| changes.forget_rebalance(earlier));
                let finished_at = (way != Way::ByKey).then(chrono::Utc::now);
                changes.rebalance(&RebalanceRecord {
                    rows_moved: record.rows_moved + moved,
                    finished_at,
                    ..record.clone()
                });
            }
            Ok((changes, moved))
        };
        Ok(self.while_frozen(&to_freeze(group), WHOLE_TIME, work).await?.moved)
    }

    /// Guards the triggers for as long as rows move. A rebalancing that has started takes its guards off itself.
    async fn begin_guarded(self: &Arc<Self>, plan: Plan, record: RebalanceRecord) -> Result<View> {
        let plan = Arc::new(plan);
        let guard = |are_guarded: bool, spares_group: bool| {
            let plan = plan.clone();
            move |own: Arc<Self>| {
                let plan = plan.clone();
                async move {
                    for group in &plan.copies {
                        group.guard_triggers(&own.coordinator.shards, Some(are_guarded)).await?;
                    }
                    if spares_group {
                        Ok(())
                    } else {
                        plan.group.guard_triggers(&own.coordinator.shards, Some(are_guarded)).await
                    }
                }
            }
        };
        let begun = match self.act(guard(true, plan.way == Way::OnlyIfEmpty)).await {
            Ok(()) => self.begin(plan.clone(), record).await,
            Err(error) => Err(error),
        };
        if let Err(error) = self.act(guard(false, plan.way == Way::ByKey && begun.is_ok())).await {
            tracing::warn!(
                "some triggers keep their guards, which do no harm: {}",
                crate::error::printable(&error.message)
            );
        }
        begun
    }

    async fn begin(self: &Arc<Self>, plan: Arc<Plan>, mut record: RebalanceRecord) -> Result<View> {
        for member in plan.copies.iter().chain([&plan.group]).flat_map(|group| &group.0) {
            let question = Rehearse(member.name.clone(), member.placement_at_end(&self.coordinator)?);
            self.coordinator.nodes.ask_all(&question).await.map_err(|error| Code::WrongState.error(error))?;
        }
        for position in 0..plan.copies.len() {
            let plan = plan.clone();
            let copy = move |own: Arc<Self>| {
                let plan = plan.clone();
                async move { own.apply(&plan.copies[position], Way::Whole, None).await }
            };
            record.rows_moved += self.act(copy).await?;
        }
        let start = move |own: Arc<Self>| {
            let (plan, record) = (plan.clone(), record.clone());
            async move {
                own.apply(&plan.group, plan.way, Some(&record)).await?;
                own.wake(&record);
                own.view(&record.tables[0]).await
            }
        };
        self.act(start).await
    }

    /// Other programs may have written rows, as is usual until a database is split. Their unique values have no claims, so a
    /// look-up would miss them. An index that is not ready in time is safe too, but its scan holds up the batches.
    async fn claim_stored_rows(&self, tables: &[String]) -> Result<()> {
        let placements = &self.coordinator.router.placements;
        for table in tables {
            placements.rebuild_unique(table).await?;
        }
        let built = async {
            while tables.iter().any(|table| placements.is_building_unique(table)) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = timeout(BUILD_TIME, built).await;
        Ok(())
    }

    /// Surveys a plan, and starts it unless this is a dry run. With a `key`, the plan is to move that alone.
    async fn follow(self: &Arc<Self>, plan: Plan, goal: Goal, start: &Start, key: Option<&[Key]>) -> Result<Report> {
        start.check(Some(&plan.digest()))?;
        let late = |_| Code::Timeout.error("the shards take too long to count their rows");
        let survey = timeout(SURVEY_TIME, Survey::of(&self.coordinator, &plan, key.map(Pins::name_of)))
            .await
            .map_err(late)??;
        let is_first_split = plan.group.0[0].from.shards().len() == 1 && survey.obstacles.is_empty();
        if !start.dry_run && (is_first_split || (goal == Goal::Repair && key.is_none())) {
            self.claim_stored_rows(&plan.group.names()).await?;
        }
        if start.dry_run || (goal == Goal::Repair && survey.rows_to_move == 0) {
            return Ok(Report { survey: Some(survey), rebalance: None });
        }
        if !survey.obstacles.is_empty() {
            return Err(obstacle(survey.obstacles.join("; ")));
        }
        // A table that exists nowhere has no rows for a watermark to pass.
        let is_absent = plan.group.0.iter().all(|member| member.parts.is_empty());
        let rate = start.rate.filter(|rate| *rate > 0);
        // Only a pass over all keys finds each spelling of a text.
        let key = key.filter(|key| goal != Goal::Repair && key.iter().all(|part| !matches!(part, Key::Text(_))));
        let only_key = key.map(|key| key.iter().map(Key::to_param).collect());
        let record = RebalanceRecord { only_key, ..new_record(plan.group.names(), goal, survey.rows_to_move, rate) };
        let plan = Plan {
            way: if is_absent && !plan.group.0[0].is_container() { Way::OnlyIfEmpty } else { plan.way },
            ..plan
        };
        Ok(Report { rebalance: Some(self.begin_guarded(plan, record).await?), survey: Some(survey) })
    }

    /// Starts to apply a table's pending placement. One that is under way goes on, at the rate if one is given.
    pub async fn rebalance(self: &Arc<Self>, table: &str, start: &Start) -> Result<Report> {
        let (placed, &Start { dry_run, rate, .. }) = (plan::find(&self.coordinator, table)?, start);
        if placed.name == OTHERS {
            return self.rehome(&placed, start).await;
        }
        if placed.moving.is_some() {
            start.check(None)?;
            let resumed = if dry_run { self.view(table).await } else { self.steer(table, Steer::Resume, rate).await };
            let view = match resumed {
                // The rebalancing has ended meanwhile.
                Err(error) if error.code == Code::WrongState => self.view(table).await?,
                resumed => resumed?,
            };
            return Ok(Report { survey: None, rebalance: Some(view) });
        }
        match Plan::to_rebalance(&self.coordinator, &placed).await? {
            Some(plan) => self.follow(plan, Goal::Rebalance, start, None).await,
            None => start.check(None).map(|()| Report::default()),
        }
    }

    /// Starts to move one key's rows, in all the tables that are placed alike, and pins the key to that shard. Without a
    /// shard, the key goes back to where the strategy has it.
    pub async fn move_key(
        self: &Arc<Self>,
        table: &str,
        key: &Param,
        to: Option<&str>,
        start: &Start,
    ) -> Result<Report> {
        let (coordinator, placed) = (&self.coordinator, plan::find(&self.coordinator, table)?);
        placed.check_at_rest()?;
        if !placed.is_sharded() || crate::config::container_order(&placed.name).is_some() {
            return Err(
                Code::WrongState.error(format!("`{}` is no sharded table, so it has no key to move", placed.name))
            );
        }
        let (to, key) =
            (to.map(|to| coordinator.shards.profile(to)).transpose()?, coordinator.router.key_in(&placed, key).await?);
        if let Some(to) = to {
            coordinator.shards.check_writable(&to.id, true)?;
            if placed.layout.shards()[0].group() != to.id.group() {
                return Err(Code::InvalidRequest.error(format!("`{}` is not in the group of `{}`", to.id, placed.name)));
            }
        }
        let plan = Plan::to_pin(coordinator, &placed, &Pins::name_of(&key), to.map(|to| &to.id)).await?;
        // A new table takes the pins of those with its rule, before the type of its key is known.
        let (names, rule) = (plan.group.names(), placed.recorded.unpinned());
        let is_rival = |other: &crate::routing::Placed, _: &str| {
            other.recorded.pins().is_some_and(|pins| Some(pins) != placed.recorded.pins())
                && other.recorded.unpinned().has_same_rule(&rule)
                && !names.contains(&other.name)
        };
        if let Some(other) = coordinator.router.placements.find_any(is_rival).filter(|_| to.is_some()) {
            return Err(obstacle(format!(
                "`{}` has the same strategy and shards, and other pinned keys; a new table could not tell whose to follow, so \
                 unpin those first",
                other.name
            )));
        }
        let is_there = plan.group.0.iter().all(|member| member.from == member.to);
        self.follow(plan, if is_there { Goal::Repair } else { Goal::Rebalance }, start, Some(&key)).await
    }

    /// Finds the rows that the table's placement puts on other shards, and starts to move them if it `moves`.
    pub async fn check(self: &Arc<Self>, table: &str, moves: bool, rate: Option<u64>) -> Result<Report> {
        let placed = plan::find(&self.coordinator, table)?;
        placed.check_at_rest()?;
        let start = Start { dry_run: !moves, rate, placement: None };
        self.follow(Plan::to_repair(&self.coordinator, &placed).await?, Goal::Repair, &start, None).await
    }
}

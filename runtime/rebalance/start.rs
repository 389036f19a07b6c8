//! From an operator's request to a rebalancing that is recorded and under way.

use super::carry::Carrier;
use super::colocation_group::{ColocationGroup, obstacle};
use super::plan::{self, Plan, Way};
use super::{Rebalancer, Rehearse, Report, Steer, Survey, View, WHOLE_TIME, new_record, to_freeze};
use crate::error::{Code, Result};
use crate::log::{Batch, Goal, Moving, RebalanceRecord, Watermark};
use crate::routing::OTHERS;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const SURVEY_TIME: Duration = Duration::from_hours(6);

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

    async fn begin(self: &Arc<Self>, plan: Plan, mut record: RebalanceRecord) -> Result<View> {
        for member in plan.copies.iter().chain([&plan.group]).flat_map(|group| &group.0) {
            let question = Rehearse(member.name.clone(), member.placement_at_end(&self.coordinator)?);
            self.coordinator.nodes.ask_all(&question).await.map_err(|error| Code::WrongState.error(error))?;
        }
        let plan = Arc::new(plan);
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

    /// Surveys a plan, and starts it unless this `only_looks`.
    async fn follow(self: &Arc<Self>, plan: Plan, goal: Goal, only_looks: bool, rate: Option<u64>) -> Result<Report> {
        let late = |_| Code::Timeout.error("the shards take too long to count their rows");
        let survey = timeout(SURVEY_TIME, Survey::of(&self.coordinator, &plan)).await.map_err(late)??;
        if only_looks || (goal == Goal::Repair && survey.rows_to_move == 0) {
            return Ok(Report { survey: Some(survey), rebalance: None });
        }
        if !survey.obstacles.is_empty() {
            return Err(obstacle(survey.obstacles.join("; ")));
        }
        // A table that exists nowhere has no rows for a watermark to pass.
        let is_absent = plan.group.0.iter().all(|member| member.parts.is_empty());
        let record = new_record(plan.group.names(), goal, survey.rows_to_move, rate);
        let plan = Plan {
            way: if is_absent && !plan.group.0[0].is_container() { Way::OnlyIfEmpty } else { plan.way },
            ..plan
        };
        Ok(Report { rebalance: Some(self.begin(plan, record).await?), survey: Some(survey) })
    }

    /// Starts to apply a table's pending placement. One that is under way goes on, at the rate if one is given.
    pub async fn rebalance(self: &Arc<Self>, table: &str, dry_run: bool, rate: Option<u64>) -> Result<Report> {
        let placed = plan::find(&self.coordinator, table)?;
        if placed.name == OTHERS {
            return self.rehome(&placed, dry_run).await;
        }
        if placed.moving.is_some() {
            let resumed = if dry_run { self.view(table).await } else { self.steer(table, Steer::Resume, rate).await };
            let view = match resumed {
                // The rebalancing has ended meanwhile.
                Err(error) if error.code == Code::WrongState => self.view(table).await?,
                resumed => resumed?,
            };
            return Ok(Report { survey: None, rebalance: Some(view) });
        }
        match Plan::to_rebalance(&self.coordinator, &placed).await? {
            Some(plan) => self.follow(plan, Goal::Rebalance, dry_run, rate.filter(|rate| *rate > 0)).await,
            None => Ok(Report::default()),
        }
    }

    /// Finds the rows that the table's placement puts on other shards, and starts to move them if it `moves`.
    pub async fn check(self: &Arc<Self>, table: &str, moves: bool, rate: Option<u64>) -> Result<Report> {
        let placed = plan::find(&self.coordinator, table)?;
        placed.check_at_rest()?;
        self.follow(
            Plan::to_repair(&self.coordinator, &placed).await?,
            Goal::Repair,
            !moves,
            rate.filter(|rate| *rate > 0),
        )
        .await
    }
}

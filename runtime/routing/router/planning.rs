//! Makes one node of a plan, or finds that its statement must be changed first.

use super::Router;
use super::insert::Split;
use super::prepared::{Prepared, Study};
use super::scope::Scope;
use super::targets::Reaches;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::merge::plan_merge;
use crate::routing::plan::{Combine, KeyCheck, Plan, Target};
use crate::routing::planner::Approach;
use crate::routing::statement::{Routed, Shares, Stop, checks, refuse};
use crate::shards::{Change, Objects, TableKind};
use crate::sql::FunctionKind;
use crate::value::Param;
use std::collections::BTreeSet;
use std::sync::Arc;

pub enum Attempt {
    Planned(Plan),
    /// The study's step comes first.
    Step(Arc<Study>),
    /// Another statement takes its place, with these further parameters.
    Instead(Arc<Prepared>, Vec<Param>),
}

impl Router {
    pub(super) async fn attempt(&self, prepared: &Prepared, routed: &Routed<'_>, scope: Scope<'_>) -> Result<Attempt> {
        let (statement, mut rows) = (routed.statement, None);
        let is_plain = prepared.approach != Approach::Stage && !routed.must_cut_writes();
        if let Some(shard) = scope.given.shard.filter(|_| is_plain) {
            let mut shares = Shares::whole([self.shards.profile(shard)?.id.clone()]);
            let stops = self.stops(routed, &shares).await?;
            shares.supplied = Box::pin(routed.supply_named(&stops[0])).await?;
            return self.node(prepared, routed, (stops, shares), true).await;
        }
        let places_rows = statement.insert.as_ref().filter(|_| routed.tables[0].is_sharded());
        if is_plain && places_rows.is_some_and(|insert| insert.rows.is_some()) {
            match self.split_insert(prepared, routed).await? {
                Split::Shares(shares) => rows = Some(shares),
                Split::Instead(other, keys) => return Ok(Attempt::Instead(other, keys)),
            }
        }
        if let Some(insert) = places_rows.filter(|insert| insert.rows.is_none() && statement.staged_input().is_none())
            && prepared.approach != Approach::Stage
            && statement.outline.inner_writes().next().is_none()
            && routed
                .must_supply(insert, &*self.describe_on_any(&routed.tables[0], &statement.relations[0].name).await?)
        {
            return Ok(Attempt::Instead(prepared.staged(), Vec::new()));
        }
        let mut reaches =
            Reaches::of(routed, scope, rows.as_ref().map(|rows| rows.rows.keys().cloned().collect())).await?;
        let may_run_whole = is_plain && (places_rows.is_none() || rows.is_some());
        let shares_on =
            |shards: BTreeSet<ShardId>, rows: &Option<Shares>| rows.clone().unwrap_or_else(|| Shares::whole(shards));

        // Most statements need one shard, or insert rows and read nothing. They need no study.
        let is_only_rows = rows.is_some() && statement.outline.queries.len() <= 2 && statement.relations.len() == 1;
        let shards = if is_only_rows { Some(BTreeSet::new()) } else { self.whole_on(routed, scope, reaches.all()) };
        if let Some(shares) = shards.filter(|_| may_run_whole).map(|shards| shares_on(shards, &rows)) {
            let has_view =
                |stop: &Stop| stop.tables.iter().enumerate().any(|(at, table)| routed.needs_expanding(at, table));
            match self.stops(routed, &shares).await {
                Ok(stops) if stops.iter().any(has_view) => {}
                // It may be a view on another shard.
                Err(error) if error.code == Code::UnknownTable && !statement.writes => {}
                stops => return self.node(prepared, routed, (stops?, shares), true).await,
            }
        }

        let study = Box::pin(self.study(prepared, routed, &reaches)).await?;
        let analysis = &study.analysis;
        Box::pin(reaches.narrow(routed, &analysis.narrowings)).await?;
        let whole = self.whole_on(routed, scope, reaches.all()).filter(|_| may_run_whole && !study.is_binding);
        let shards = match (whole, &analysis.rewrite) {
            (Some(shards), _) => shards,
            (None, Some(_)) => return Ok(Attempt::Step(study)),
            (None, None) if statement.staged_input().is_some() && places_rows.is_some() => {
                routed.tables[0].layout.shards().iter().cloned().collect()
            }
            (None, None) => Some(reaches.of_relations(analysis.roots.iter().copied()))
                .filter(|shards| !shards.is_empty())
                .map_or_else(|| self.any_shard(routed, scope).map(|id| [id].into()), Ok)?,
        };
        let merges = !statement.writes && shards.len() > 1;
        let arranges = statement.outline.queries[0].has_order || statement.outline.queries[0].has_paging;
        if merges && (analysis.defies_merging || (statement.select.is_none() && (arranges || !analysis.adds_up))) {
            let other = prepared.otherwise().ok_or_else(|| refuse("this form of query", &shards))?;
            return Ok(Attempt::Instead(other, Vec::new()));
        }
        if statement.writes && shards.len() > 1 && !analysis.adds_up {
            return Err(refuse("this form of write", &shards));
        }
        let shares = shares_on(shards, &rows);
        let stops = Box::pin(self.stops(routed, &shares)).await?;
        Box::pin(self.node(prepared, routed, (stops, shares), analysis.adds_up)).await
    }

    async fn stops(&self, routed: &Routed<'_>, shares: &Shares) -> Result<Vec<Stop>> {
        let mut stops = Vec::new();
        for id in shares.rows.keys() {
            stops.push(self.stop(routed, id).await.map_err(|error| error.on(id))?);
        }
        Ok(stops)
    }

    /// Gives the shard's functions and triggers too, if the statement could run any.
    pub(super) async fn check_stop(&self, routed: &Routed<'_>, stop: &Stop) -> Result<Option<Arc<Objects>>> {
        let statement = routed.statement;
        for ((relation, placed), table) in statement.relations.iter().zip(&routed.tables).zip(&stop.tables) {
            self.check_key_columns(placed, &relation.name, table).await?;
        }
        routed.check_tables(&stop.tables)?;
        for relation in statement.written().skip(statement.writes.into()) {
            checks::check_transactional(&stop.tables[relation], &Change::ALL)?;
            self.shards.check_writable(&stop.shard.id, false)?;
        }
        if !statement.functions.is_empty() {
            Box::pin(checks::check_functions(&stop.shard, statement)).await?;
        }
        let has_view = stop.tables.iter().any(|table| matches!(table.kind, TableKind::View(_)));
        if routed.explicit || !(statement.writes || has_view || !statement.outline.calls.is_empty()) {
            return Ok(None);
        }
        let objects = stop.shard.catalog.objects().await?;
        routed.check_code(&objects, stop)?;
        if statement.writes && routed.tables[0].has_copies() {
            Box::pin(self.check_triggers_defaults(routed, &objects, stop)).await?;
        }
        Ok(Some(objects))
    }

    async fn node(
        &self,
        prepared: &Prepared,
        routed: &Routed<'_>,
        (stops, shares): (Vec<Stop>, Shares),
        adds_up: bool,
    ) -> Result<Attempt> {
        let (statement, mut trigger, mut varies) = (routed.statement, None, false);
        for (stop, rows) in stops.iter().zip(shares.rows.values()) {
            let objects = self.check_stop(routed, stop).await.map_err(|error| error.on(&stop.id))?;
            for (key, position) in routed.tables.iter().take(1).flat_map(|table| table.key()).zip(&shares.key_positions)
            {
                let Some(position) = position else { continue };
                routed.check_keys_fit(&stop.tables[0], rows, key, *position).map_err(|error| error.on(&stop.id))?;
            }
            trigger = trigger.or(objects
                .as_ref()
                .filter(|_| statement.writes)
                .and_then(|objects| routed.key_trigger(objects, &stop.tables[0])));
            varies |= objects
                .is_some_and(|objects| statement.outline.calls.iter().any(|call| objects.is_function(&call.name)));
        }
        let special = match &statement.select {
            _ if routed.changed_key().is_some() => Box::pin(self.plan_move(routed, &stops)).await?,
            _ if routed.writes_every_copy() => Box::pin(self.plan_copy(routed, &stops)).await?,
            _ if statement.insert.is_some()
                && routed.tables[0].is_sharded()
                && !routed.explicit
                && let Some(input) = statement.staged_input() =>
            {
                Some(Box::pin(self.plan_distribution(routed, &stops, input)).await?)
            }
            Some(select) if stops.len() > 1 => {
                match Box::pin(plan_merge(&self.shards, routed, select, &stops, adds_up)).await {
                    Err(error)
                        if error.code == Code::Unsupported
                            && let Some(other) = prepared.otherwise() =>
                    {
                        return Ok(Attempt::Instead(other, Vec::new()));
                    }
                    merged => Some(merged?),
                }
            }
            _ => None,
        };
        let (mut targets, combine) = special.map_or_else(|| routed.whole_on_each(&stops, &shares), Ok)?;
        if statement.writes {
            self.guard_read_only(routed, &mut targets, &combine)?;
        }
        self.stripe_counters(routed, &stops, &mut targets).await?;
        let claims = match routed.tables.first().filter(|table| statement.writes && self.placements.has_unique(table)) {
            Some(_) => Box::pin(self.plan_claims(routed, &stops, (&mut targets, &combine), prepared.approach)).await?,
            None => None,
        };
        let has_more = claims.as_ref().is_some_and(|claims| claims.returned > 0);
        let key_check =
            trigger.map(|trigger| self.check_keys(routed, &mut targets, (trigger, has_more))).transpose()?;
        let is_pure =
            statement.functions.iter().all(|(kind, _)| matches!(kind, FunctionKind::Pure | FunctionKind::Aggregate));
        let can_share = is_pure
            && !varies
            && statement.outline.inner_writes().next().is_none()
            && !statement.sees_its_transaction
            && key_check.is_none()
            && claims.is_none();
        let tables = self.real(&routed.tables).cloned().collect();
        Ok(Attempt::Planned(Plan {
            targets,
            may_write: routed.may_write(),
            can_share,
            combine,
            tables,
            key_check,
            claims,
            ..Plan::nothing()
        }))
    }

    /// Makes each target return the keys that it has stored.
    fn check_keys(
        &self,
        routed: &Routed<'_>,
        targets: &mut [Target],
        (trigger, has_more): (String, bool),
    ) -> Result<Box<KeyCheck>> {
        let (placed, mut receiver) = (&routed.tables[0], None);
        for Target { query, shard, .. } in targets {
            if routed.statement.insert.is_none() && !shard.engine.dialect().syntax.returns_updates {
                return Err(Code::ShardKeyChange.error(format!(
                    "the trigger `{trigger}` sets the shard key of `{}`, and its rows would not move",
                    placed.name
                )));
            }
            let table = query.tables[0].clone();
            query.sql += &routed.further_returned(placed.key(), &table, shard.engine, has_more)?;
            receiver = Some(self.receiver_of(routed, table));
        }
        Ok(Box::new(KeyCheck {
            receiver: receiver.ok_or_else(|| Code::Internal.error("a write has no shard"))?,
            trigger,
        }))
    }

    /// An UPDATE or DELETE may reach a read-only shard as long as it meets no row there, and so may an INSERT whose rows
    /// are not known yet.
    fn guard_read_only(&self, routed: &Routed<'_>, targets: &mut [Target], combine: &Combine) -> Result<()> {
        let is_part = routed.tables[0].is_sharded();
        if routed.explicit
            && let Some((_, owner)) = self.placements.find_whole(&routed.statement.relations[0].name)
        {
            return self.shards.check_writable(&owner, true);
        }
        if let Combine::Copy(copy) = combine {
            copy.copies.iter().try_for_each(|copy| self.shards.check_writable(&copy.shard.id, false))?;
        }
        for target in targets {
            match self.shards.check_writable(if is_part { &target.id } else { &target.shard.id }, is_part) {
                Err(refusal) if is_part && !routed.explicit && target.rows.is_empty() => {
                    target.if_written = Some(refusal)
                }
                checked => checked?,
            }
        }
        Ok(())
    }
}

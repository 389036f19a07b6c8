//! Chooses a statement's shards, from its conditions and its parameters' values.

use super::Router;
use super::scope::Scope;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::placements::Placed;
use crate::routing::planner::Narrowing;
use crate::routing::statement::{Routed, prune};
use crate::routing::unique::look_up;
use crate::shards::Health;
use std::collections::BTreeSet;
use std::sync::Arc;

/// For each sharded relation, the shards that can hold its rows that count.
pub struct Reaches(pub Vec<Option<BTreeSet<ShardId>>>);

impl Reaches {
    /// `written` are the shards of an INSERT's rows.
    pub async fn of(routed: &Routed<'_>, scope: Scope<'_>, written: Option<BTreeSet<ShardId>>) -> Result<Self> {
        let mut reaches = Vec::from_iter(written.map(Some));
        for (index, (relation, table)) in
            routed.statement.relations.iter().zip(&routed.tables).enumerate().skip(reaches.len())
        {
            if !table.is_sharded() {
                reaches.push(None);
                continue;
            }
            let mut reach = prune::shards_for(table, table.key(), &relation.filter, routed.params).await?;
            if let Some(filter) = routed.validity_filter(index) {
                reach = &reach & &prune::shards_for(table, table.key(), &filter, routed.params).await?;
            }
            if let Some((_, shard)) =
                scope.pinned.filter(|(of, _)| Arc::ptr_eq(of, table) || of.is_colocated_with(table))
            {
                reach.retain(|id| id == shard);
            }
            if let Some(look_ups) = scope.look_ups.filter(|_| reach.len() > 1 && routed.placements.has_unique(table))
                && let Some((shards, found)) =
                    Box::pin(look_up(routed.placements, table, &relation.filter, routed.params)).await
            {
                reach = &reach & &shards;
                look_ups.lock().extend(found);
            }
            reaches.push(Some(reach));
        }
        Ok(Self(reaches))
    }

    pub fn of_relations(&self, relations: impl IntoIterator<Item = usize>) -> BTreeSet<ShardId> {
        relations.into_iter().filter_map(|relation| self.0[relation].as_ref()).flatten().cloned().collect()
    }

    pub fn all(&self) -> BTreeSet<ShardId> {
        self.of_relations(0..self.0.len())
    }

    /// Says whether that has ruled out a shard.
    fn keep(&mut self, relations: &[usize], shards: &BTreeSet<ShardId>) -> bool {
        let count = |reaches: &Self| reaches.0.iter().flatten().map(BTreeSet::len).sum::<usize>();
        let before = count(self);
        for relation in relations {
            self.0[*relation].iter_mut().for_each(|reach| reach.retain(|id| shards.contains(id)));
        }
        count(self) < before
    }

    pub async fn narrow(&mut self, routed: &Routed<'_>, narrowings: &[Narrowing]) -> Result<()> {
        for narrowing in narrowings {
            if let Narrowing::Filter { own, source, key } = narrowing
                && let Some(first) = own.first()
            {
                let filter = &routed.statement.outline.sources[*source].filter;
                self.keep(own, &prune::shards_for(&routed.tables[*first], key, filter, routed.params).await?);
            }
        }
        let mut narrows = |narrowing: &Narrowing| match narrowing {
            Narrowing::Within { own, others } => self.keep(own, &self.of_relations(others.iter().copied())),
            Narrowing::Filter { .. } => false,
        };
        while narrowings.iter().filter(|narrowing| narrows(narrowing)).count() > 0 {}
        Ok(())
    }
}

impl Router {
    /// Gives the shards that can each run a statement whole, if the rows of its sharded tables that count are on `needed`.
    /// That is one shard, or every copy of a replicated table that is written.
    pub(super) fn whole_on(
        &self,
        routed: &Routed<'_>,
        scope: Scope<'_>,
        needed: BTreeSet<ShardId>,
    ) -> Option<BTreeSet<ShardId>> {
        let tables = &routed.tables;
        let shards = match tables.first().filter(|table| routed.statement.writes && table.has_copies()) {
            Some(written) if tables.iter().all(|table| !table.is_sharded()) => {
                written.layout.shards().iter().cloned().collect()
            }
            None if needed.is_empty() => [self.any_shard(routed, scope).ok()?].into(),
            None if needed.len() == 1 => needed,
            _ => return None,
        };
        shards.iter().all(|id| self.has_all(tables, id)).then_some(shards)
    }

    /// Chooses a shard for a statement that can run on any shard that has all its tables.
    pub(super) fn any_shard(&self, routed: &Routed<'_>, scope: Scope<'_>) -> Result<ShardId> {
        let (tables, pinned) = (&routed.tables, scope.pinned.map(|(_, shard)| shard));
        let Some(first) =
            tables.iter().find(|table| table.is_sharded()).or(self.real(tables).next()).or(tables.first())
        else {
            let database = |id: &ShardId| self.shards.get(id).map(|shard| shard.id.clone());
            return pinned.or(scope.host).map_or_else(|| Ok(self.placements.home()), database);
        };
        let (may_write, has_inputs) = (routed.may_write(), self.real(tables).count() < tables.len());
        let rank = |id: &ShardId| {
            let (shard, profile) = (self.shards.get(first.layout.database(id)).ok()?, self.shards.profile(id).ok()?);
            Some((
                pinned.is_some_and(|pinned| pinned != id),
                !scope.in_use.contains(&shard.id),
                shard.gate.health().0 != Health::Up || shard.gate.is_drained(),
                has_inputs.then_some(shard.engine as u8),
                profile.tier,
                profile.priority,
            ))
        };
        // Locks are of use only if everyone takes them on the same copy.
        let is_free = !may_write || self.real(tables).next().is_none() || (pinned.is_some() && !routed.statement.locks);
        let candidates = first.layout.shards().iter().filter(|id| self.has_all(tables, id));
        let best = candidates.min_by_key(|id| (is_free.then(|| rank(id)), *id));
        best.cloned().ok_or_else(|| Code::Unsupported.error("no shard has all the tables of this statement"))
    }

    /// Chooses among some shards of a table one that is up, and has the preferred engine.
    pub(super) fn best_of<'a>(
        &self,
        table: &Placed,
        shards: impl IntoIterator<Item = &'a ShardId>,
    ) -> Option<&'a ShardId> {
        let rank = |id: &&ShardId| {
            let shard = self.shards.get(table.layout.database(id)).ok();
            shard.map_or((true, u8::MAX), |shard| (shard.gate.health().0 != Health::Up, shard.engine as u8))
        };
        shards.into_iter().min_by_key(rank)
    }
}

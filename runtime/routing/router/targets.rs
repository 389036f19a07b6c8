//! Chooses a statement's shards. On one shard anything may run. Over several, each row that the FROM clause makes must
//! come from the rows of one shard.

use super::Router;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::Layout;
use crate::routing::placements::Placed;
use crate::routing::statement::{Routed, Shares, prune, refuse};
use crate::shards::Health;
use std::collections::{BTreeMap, BTreeSet};

fn is_replicated(table: &Placed) -> bool {
    matches!(table.layout, Layout::Replicated { .. })
}

impl Router {
    pub(super) async fn choose(
        &self,
        routed: &Routed<'_>,
        in_use: &BTreeSet<ShardId>,
        may_write: bool,
    ) -> Result<Shares> {
        let Routed { statement, tables, params, .. } = routed;
        let mut shares = match tables.first().filter(|_| statement.writes) {
            Some(table) if is_replicated(table) => return routed.every_copy(table),
            Some(table) if statement.insert.is_some() && table.is_sharded() => Some(self.split_insert(routed).await?),
            _ => None,
        };

        // For each sharded relation, the shards that can hold its rows that count.
        let mut reaches = BTreeMap::new();
        for (index, (relation, table)) in statement.relations.iter().zip(tables).enumerate() {
            let mut reach = match &shares {
                Some(shares) if index == 0 => shares.rows.keys().cloned().collect(),
                _ if table.is_sharded() => prune::shards_for(table, &relation.filter, params).await?,
                _ => continue,
            };
            if let Some(filter) = routed.validity_filter(index) {
                reach = &reach & &prune::shards_for(table, &filter, params).await?;
            }
            reaches.insert(index, reach);
        }
        let has_lax_using = reaches.len() > 1
            && tables.iter().any(|table| {
                self.engines(table).iter().any(|engine| engine.dialect().semantics.allows_ambiguous_using)
            });
        let (mut shards, spread) = routed.narrow_by_ties(reaches, has_lax_using);
        if shards.is_empty() {
            shards.insert(self.any_shard(tables, in_use, may_write)?);
        }
        routed.check_whole_tables_on(&shards)?;
        if shards.len() > 1
            && let Some(construct) = statement.needs_one_shard.clone().or(spread.err())
        {
            return Err(refuse(construct, &shards));
        }
        Ok(shares.take().unwrap_or_else(|| Shares::whole(shards)))
    }

    /// Chooses a shard for a statement that can run on any shard that has all its tables.
    fn any_shard(
        &self,
        tables: &[std::sync::Arc<Placed>],
        in_use: &BTreeSet<ShardId>,
        may_write: bool,
    ) -> Result<ShardId> {
        let Some(first) = tables.iter().find(|table| table.is_sharded()).or(tables.first()) else {
            return Ok(self.placements.home());
        };
        let has_all = |id: &&ShardId| {
            let database = first.layout.database(id);
            tables.iter().all(|table| table.layout.shards().contains(if table.is_sharded() { id } else { database }))
        };
        let rank = |id: &ShardId| {
            let (shard, profile) = (self.shards.get(first.layout.database(id)).ok()?, self.shards.profile(id).ok()?);
            Some((
                !in_use.contains(&shard.id),
                shard.gate.health().0 != Health::Up || shard.gate.is_drained(),
                profile.tier,
                profile.priority,
            ))
        };
        // Locks are of use only if everyone takes them on the same copy.
        let best = first.layout.shards().iter().filter(has_all).min_by_key(|id| ((!may_write).then(|| rank(id)), *id));
        best.cloned().ok_or_else(|| Code::Unsupported.error("no shard has all the tables of this statement"))
    }
}

impl Routed<'_> {
    fn every_copy(&self, table: &Placed) -> Result<Shares> {
        let shards: BTreeSet<_> = table.layout.shards().iter().cloned().collect();
        if let Some((other, _)) =
            self.statement.relations.iter().zip(&self.tables).find(|(_, other)| !is_replicated(other))
        {
            return Err(refuse(
                format!("writing the replicated table `{}` from `{}`", table.name, other.name),
                &shards,
            ));
        }
        self.check_whole_tables_on(&shards)?;
        Ok(Shares::whole(shards))
    }

    /// Each shard's database must have the tables that are not sharded.
    fn check_whole_tables_on(&self, shards: &BTreeSet<ShardId>) -> Result<()> {
        let relations = || self.statement.relations.iter().zip(&self.tables);
        for id in shards {
            let sharded = relations().find(|(_, table)| table.is_sharded() && table.layout.shards().contains(id));
            let database = sharded.map_or(id, |(_, table)| table.layout.database(id));
            match (
                relations().find(|(_, table)| !table.is_sharded() && !table.layout.shards().contains(database)),
                sharded,
            ) {
                (None, _) => {}
                (Some((lacking, table)), Some((other, _))) if !is_replicated(table) => {
                    let all: BTreeSet<_> = shards.iter().chain(table.layout.shards()).collect();
                    let (other, lacking) = (&other.name, &lacking.name);
                    return Err(refuse(
                        format!("a join, subquery or UNION of `{other}` with the unsharded `{lacking}`"),
                        all,
                    ));
                }
                (Some((_, table)), _) => {
                    return Err(Code::Unsupported
                        .error(format!("the statement needs shard `{id}`, which has no copy of `{}`", table.name)));
                }
            }
        }
        Ok(())
    }
}

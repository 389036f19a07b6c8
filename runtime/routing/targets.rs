//! Chooses a statement's shards. On one shard anything may run. Over several, only a statement
//! whose rows each come from one row of one sharded table gives what a single database would.

use super::{Combine, Placed, Routed, Router, prune};
use crate::error::{Code, Error, Result};
use crate::ids::{self, ShardId};
use crate::log::Layout;
use crate::shards::Health;
use std::collections::{BTreeMap, BTreeSet};

pub struct Shares {
    /// Each shard, with its rows if the statement is an INSERT into a sharded table.
    pub rows: BTreeMap<ShardId, Vec<usize>>,
    /// The places of the key's columns in each of those rows.
    pub key_positions: Vec<usize>,
}

impl Shares {
    pub fn whole(shards: impl IntoIterator<Item = ShardId>) -> Self {
        Self { rows: shards.into_iter().map(|shard| (shard, Vec::new())).collect(), key_positions: Vec::new() }
    }
}

fn is_replicated(table: &Placed) -> bool {
    matches!(table.layout, Layout::Replicated { .. })
}

fn refuse(construct: impl std::fmt::Display, shards: &BTreeSet<ShardId>) -> Error {
    Code::Unsupported.error(format!(
        "{construct} is not supported over several shards ({}); limit the statement to one by its shard key, or name a `shard`",
        ids::list(shards)
    ))
}

impl Router {
    pub(super) async fn choose(
        &self,
        routed: &Routed<'_>,
        in_use: &BTreeSet<ShardId>,
        may_write: bool,
    ) -> Result<(Shares, Combine)> {
        let Routed { statement, tables, params, .. } = routed;
        let written = tables.first().filter(|_| statement.writes);
        let mut shares = match written {
            Some(table) if is_replicated(table) => return routed.every_copy(table),
            Some(table) if statement.insert.is_some() && table.is_sharded() => Some(self.split_insert(routed).await?),
            _ => None,
        };

        let pinned: Vec<_> =
            statement.relations.iter().zip(tables).filter(|(_, table)| !is_replicated(table)).collect();
        let mut shards: BTreeSet<_> = shares.iter().flat_map(|shares| shares.rows.keys().cloned()).collect();
        for (relation, table) in pinned.iter().skip(shares.is_some().into()) {
            shards.extend(prune::shards_for(table, &relation.filter, params).await?);
        }
        if shards.is_empty() {
            shards.insert(self.any_shard(tables, in_use, may_write)?);
        }
        if shards.len() > 1 {
            match (pinned.as_slice(), &statement.needs_merge) {
                ([(first, _), (second, _), ..], _) => {
                    return Err(refuse(
                        format!("a join, subquery or UNION of `{}` with `{}`", first.name, second.name),
                        &shards,
                    ));
                }
                (_, Some(construct)) => return Err(refuse(construct, &shards)),
                ([(only, _)], _) if !only.drives => {
                    let construct =
                        format!("`{}` in a subquery, in WITH, or on the optional side of an outer join", only.name);
                    return Err(refuse(construct, &shards));
                }
                _ => {}
            }
        }
        routed.check_copies_on(&shards)?;
        Ok((shares.take().unwrap_or_else(|| Shares::whole(shards)), Combine::Concatenate))
    }

    /// For a statement that any shard with all its tables can answer.
    fn any_shard(
        &self,
        tables: &[std::sync::Arc<Placed>],
        in_use: &BTreeSet<ShardId>,
        may_write: bool,
    ) -> Result<ShardId> {
        if tables.is_empty() {
            return Ok(self.placements.home().clone());
        }
        let able =
            self.shards.iter().filter(|shard| tables.iter().all(|table| table.layout.shards().contains(&shard.id)));
        // Locks are of use only if everyone takes them on the same copy.
        let best = able.min_by_key(|shard| {
            (!may_write).then(|| (!in_use.contains(&shard.id), shard.gate.health().0 != Health::Up))
        });
        best.map(|shard| shard.id.clone())
            .ok_or_else(|| Code::Unsupported.error("no shard has all the tables of this statement"))
    }
}

impl Routed<'_> {
    fn every_copy(&self, table: &Placed) -> Result<(Shares, Combine)> {
        let shards: BTreeSet<_> = table.layout.shards().iter().cloned().collect();
        if let Some((other, _)) =
            self.statement.relations.iter().zip(&self.tables).find(|(_, other)| !is_replicated(other))
        {
            return Err(refuse(
                format!("writing the replicated table `{}` from `{}`", table.name, other.name),
                &shards,
            ));
        }
        self.check_copies_on(&shards)?;
        let counts_agree = self.statement.insert.as_ref().is_none_or(|insert| insert.upsert.is_none());
        Ok((Shares::whole(shards), Combine::Copies { counts_agree }))
    }

    fn check_copies_on(&self, shards: &BTreeSet<ShardId>) -> Result<()> {
        for table in self.tables.iter().filter(|table| is_replicated(table)) {
            if let Some(shard) = shards.iter().find(|shard| !table.layout.shards().contains(shard)) {
                return Err(Code::Unsupported
                    .error(format!("the statement needs shard `{shard}`, which has no copy of `{}`", table.name)));
            }
        }
        Ok(())
    }
}

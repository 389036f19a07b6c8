//! Takes rows from one shard to others, within one transaction.

mod checks;

use super::colocation_group::{ColocationGroup, Member, obstacle};
use super::links::joins_keys;
use super::proof::{Unseen, stores_alike};
use crate::engine::Isolation;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Destination, KeyRange, Part, Placed, Selection};
use crate::shards::{Branch, Budget, Load, Query, Rank, Shard, Suspension, number};
use crate::transactions::{Coordinator, Settings, Transaction};
use crate::value::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// The limit on the size of the rows in one transaction. Only one key's rows, or one whole table's, can come near it.
const MAX_BYTES: usize = 256 << 20;
/// How long to wait for SQLite's only writing connection.
const WRITER_WAIT: Duration = Duration::from_millis(400);
/// The limit on a lock wait is well within a batch's time, or the wait would end as a timeout.
const LOCK_WAIT: Duration = Duration::from_millis(100);
const CONNECTION_WAIT: Duration = Duration::from_secs(3);

/// The rows of one table that leave a shard.
struct Cargo<'a> {
    member: &'a Member,
    /// The keys of the rows that leave for each destination, or `None` for all rows.
    keys: Option<BTreeMap<ShardId, Vec<Vec<Value>>>>,
    /// How many rows are kept on other shards, and so may be deleted.
    count: u64,
    /// The values for each destination, one row after another.
    values: BTreeMap<ShardId, Vec<Value>>,
}

pub struct Carrier<'a> {
    coordinator: &'a Coordinator,
    pub transaction: Transaction,
    budget: Arc<Budget>,
    opened: BTreeSet<ShardId>,
    /// The databases that have been asked to suspend their rules, each with whether it has.
    suspended: BTreeMap<ShardId, bool>,
}

impl Cargo<'_> {
    /// Selects the rows that leave for one destination, or for all.
    fn selections<'s>(&'s self, range: KeyRange<'s>, to: Option<&ShardId>) -> Vec<Selection<'s>> {
        let Some(keys) = &self.keys else { return vec![Selection::default()] };
        let chosen = keys.iter().filter(|(shard, _)| to.is_none_or(|to| to == *shard));
        chosen.flat_map(|(_, keys)| Selection::of_keys(range, keys)).collect()
    }
}

fn is_read_as_stored(member: &Member) -> bool {
    member.parts.values().all(|part| part.shard.engine.dialect().semantics.is_dynamically_typed)
}

fn too_large(error: Error) -> Error {
    match error.code {
        Code::ResultTooLarge => {
            Error { message: format!("rows that must move at once have more than {} MiB", MAX_BYTES >> 20), ..error }
        }
        _ => error,
    }
}

impl<'a> Carrier<'a> {
    pub fn new(coordinator: &'a Arc<Coordinator>) -> Self {
        // The transaction reads the latest rows, and loses any deadlock.
        let (isolation, rank) = (Some(Isolation::ReadCommitted), Rank::yielding());
        let settings = Settings { isolation, rank, ..Settings::own_work("rebalance") };
        let (transaction, budget) = (Transaction::begin(&coordinator.context, settings), Budget::new(MAX_BYTES).into());
        Self { coordinator, transaction, budget, opened: BTreeSet::new(), suspended: BTreeMap::new() }
    }

    /// Opens a branch. Too long a wait for other transactions is a `conflict`, which unlike a timeout gives the next
    /// batch no more time.
    async fn branch(&mut self, shard: &Arc<Shard>, writes: bool) -> Result<&mut Branch> {
        let is_new = self.opened.insert(shard.id.clone());
        let busy = |_| Code::Conflict.error("other transactions keep the shard busy").on(&shard.id);
        let patience = if shard.has_one_writer() { WRITER_WAIT } else { CONNECTION_WAIT };
        let branch = timeout(patience, self.transaction.branch(shard, writes)).await.map_err(busy)??;
        if is_new {
            branch.limit_lock_waits(LOCK_WAIT).await?;
        }
        Ok(branch)
    }

    /// Readies a shard for rows to be deleted or stored, and says whether it has stopped checking foreign keys.
    async fn suspend(&mut self, group: &ColocationGroup, shard: &Arc<Shard>) -> Result<bool> {
        if !self.suspended.contains_key(&shard.id) {
            group.check_guarded(shard)?;
            let (need, branch) = (group.need(shard)?, self.branch(shard, true).await?);
            branch.defer_foreign_keys().await?;
            let is_suspended = need.suspension != Suspension::Nothing && branch.suspend(need.suspension).await?;
            need.unmet(shard).filter(|_| !is_suspended).map_or(Ok(()), Err)?;
            self.suspended.insert(shard.id.clone(), is_suspended);
        }
        Ok(self.suspended[&shard.id] && shard.engine.dialect().moves.ignores_foreign_keys)
    }

    /// Call this before the commit, since the connections are used again.
    pub async fn resume(&mut self) -> Result<()> {
        for (id, is_suspended) in std::mem::take(&mut self.suspended) {
            if is_suspended {
                self.branch(self.coordinator.shards.get(id)?, true).await?.suspend(Suspension::Nothing).await?;
            }
        }
        Ok(())
    }

    pub async fn rows(&mut self, part: &Part, query: &Query) -> Result<Vec<Vec<Value>>> {
        let budget = self.budget.clone();
        let outcome = self.branch(&part.shard, false).await?.run(query, &budget).await;
        Ok(outcome.map_err(too_large)?.rows.unwrap_or_default())
    }

    async fn read(&mut self, member: &Member, source: &ShardId, selection: Selection<'_>) -> Result<Vec<Vec<Value>>> {
        let part = member.part(source)?;
        for (what, condition) in &member.links[source].outside {
            if !self.rows(part, &part.meeting(&[], selection, condition)?).await?.is_empty() {
                return Err(obstacle(format!(
                    "a row of `{}` refers to {what}, which would stay on `{source}`",
                    member.name
                )));
            }
        }
        self.rows(part, &part.rows(&member.columns()?, selection, is_read_as_stored(member), true)?).await
    }

    async fn count(&mut self, part: &Part) -> Result<u64> {
        Ok(number(&self.rows(part, &part.count()).await?.concat(), 0) as u64)
    }

    async fn delete(
        &mut self,
        group: &ColocationGroup,
        cargo: &Cargo<'_>,
        source: &ShardId,
        range: KeyRange<'_>,
    ) -> Result<()> {
        let (Cargo { member, keys, count, .. }, mut deleted) = (cargo, 0);
        let part = member.part(source)?;
        self.coordinator.shards.check_writable(source, !member.key().is_empty())?;
        let is_unchecked = self.suspend(group, &part.shard).await?
            || part.shard.engine.dialect().transactions.defer_foreign_keys.is_some();
        for selection in cargo.selections(range, None) {
            for referrer in member.links[source].referrers.iter().filter(|one| !one.restricts || is_unchecked) {
                // The rows that move with these are gone by now, unless they are in a cycle. Any other would be deleted or changed
                // with them, or be left with nothing to refer to.
                let own_key = match group.owner(source, referrer) {
                    Some(owner) if joins_keys(&referrer.columns, owner.key(), member.key()) => continue,
                    Some(owner) if group.leads_back(source, member, referrer) => {
                        Some(owner.part(source)?.key_spellings()?)
                    }
                    _ => None,
                };
                if !self.rows(part, &part.referred_to(referrer, own_key.as_deref(), selection)?).await?.is_empty() {
                    let (child, name) = (&referrer.table, &member.name);
                    return Err(obstacle(format!(
                        "rows of `{child}` stay on `{source}`, and refer to rows of `{name}` that must leave it"
                    )));
                }
            }
            deleted += self
                .transaction
                .branch(&part.shard, true)
                .await?
                .run(&part.delete(selection)?, &self.budget)
                .await?
                .count();
        }
        let name = &member.name;
        match keys {
            Some(_) if deleted != *count => {
                Err(Code::Conflict.error(format!("another program has just changed rows of `{name}`")).on(source))
            }
            None if deleted > *count => Err(obstacle(format!(
                "`{name}` has {deleted} rows on `{source}`, which it leaves, and only {count} where it stays"
            ))
            .on(source)),
            _ => Ok(()),
        }
    }

    /// Each engine fails a load unless it has stored as many rows as it was given.
    async fn load(&mut self, group: &ColocationGroup, cargo: &mut Cargo<'_>, source: &ShardId) -> Result<()> {
        let (member, values) = (cargo.member, std::mem::take(&mut cargo.values));
        let (columns, from) = (member.columns()?, member.part(source)?);
        for (id, mut values) in values {
            let Part { shard, name, table, .. } = member.part(&id)?;
            self.coordinator.shards.check_writable(&id, !member.key().is_empty())?;
            let destination = Destination { shard: shard.clone(), name: name.clone(), table: table.clone() };
            for (position, column) in columns.iter().enumerate() {
                let [ours, theirs] =
                    [&from.table, table].map(|table| table.column(column).map(|column| column.column_type));
                for value in values.iter_mut().skip(position).step_by(columns.len()).filter(|_| ours != theirs) {
                    *value = destination.fitted(column, value)?;
                }
            }
            self.suspend(group, shard).await?;
            let branch = self.branch(shard, true).await?;
            let loaded = branch
                .load(&Load {
                    name,
                    table,
                    columns: &columns,
                    values: &values,
                    lines: &[],
                    is_move: true,
                    preamble: "",
                })
                .await;
            loaded.map_err(|error| error.context(format!("cannot put rows of `{}` on `{id}`", member.name)))?;
            if stores_alike(from, member.part(&id)?, &columns) {
                self.read_back(cargo, &id, Unseen::new(&values, columns.len())).await?;
            }
        }
        Ok(())
    }

    /// Gives the names by which the keys of a range would be pinned, for those whose rows belong on other shards.
    pub async fn leaving(
        &mut self,
        group: &ColocationGroup,
        source: &ShardId,
        range: KeyRange<'_>,
    ) -> Result<BTreeSet<String>> {
        let mut keys = BTreeSet::new();
        for member in &group.0 {
            let (Some(part), Some(placed)) =
                (member.parts.get(source), self.coordinator.router.placements.get(&member.name))
            else {
                continue;
            };
            let found = self.rows(part, &part.keys(member.key(), range, true)?).await?;
            let shards = placed.destinations_of(found.iter().map(Vec::as_slice).collect()).await?;
            keys.extend(
                found
                    .iter()
                    .zip(shards)
                    .filter(|(_, shard)| shard.as_ref() != Some(source))
                    .filter_map(|(key, _)| placed.pin_of(key)),
            );
        }
        Ok(keys)
    }

    /// Reads the rows of a range that belong on other shards. A row that belongs nowhere is an error, unless such rows
    /// `may_stay`.
    async fn pack<'m>(
        &mut self,
        (member, placed): (&'m Member, &Placed),
        source: &ShardId,
        range: KeyRange<'_>,
        may_stay: bool,
    ) -> Result<Cargo<'m>> {
        let (part, key) = (member.part(source)?, member.key());
        let listed = if part.order == key { key.to_vec() } else { [&part.order[..], key].concat() };
        let found = self.rows(part, &part.keys(&listed, range, true)?).await?;
        let shards = placed.destinations_of(found.iter().map(|row| &row[listed.len() - key.len()..]).collect()).await?;
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for (mut row, shard) in found.into_iter().zip(shards) {
            match shard {
                None if !may_stay => {
                    let key = Vec::from_iter(row.iter().map(|value| value.to_param().to_string())).join(", ");
                    return Err(Code::NoShardForKey
                        .error(format!("no shard of `{}` takes the key {key}; delete its rows", member.name)));
                }
                Some(shard) if shard != *source => {
                    by_shard.entry(shard).or_default().push(row.drain(..part.order.len()).collect())
                }
                _ => {}
            }
        }
        let (mut count, mut values) = (0, BTreeMap::<_, Vec<_>>::new());
        for (shard, keys) in &by_shard {
            for selection in Selection::of_keys(range, keys) {
                let rows = self.read(member, source, selection).await?;
                count += rows.len() as u64;
                values.entry(shard.clone()).or_default().extend(rows.into_iter().flatten());
            }
        }
        values.retain(|_, values| !values.is_empty());
        Ok(Cargo { member, keys: Some(by_shard), count, values })
    }

    /// Gives the number of rows that it has moved.
    pub async fn move_range(
        &mut self,
        group: &ColocationGroup,
        source: &ShardId,
        range: KeyRange<'_>,
        may_stay: bool,
    ) -> Result<u64> {
        let mut cargos = Vec::new();
        for member in group.0.iter().filter(|member| member.parts.contains_key(source)) {
            let placed = self
                .coordinator
                .router
                .placements
                .get(&member.name)
                .ok_or_else(|| Code::Internal.error("a table has no placement"))?;
            cargos.extend(
                Some(self.pack((member, &placed), source, range, may_stay).await?).filter(|cargo| cargo.count > 0),
            );
        }
        if !cargos.is_empty() {
            group.check()?;
        }
        for cargo in cargos.iter().rev() {
            Self::check_no_new_columns(cargo.member, source).await?;
            self.delete(group, cargo, source, range).await?;
        }
        let count = cargos.iter().map(|cargo| cargo.count).sum();
        for cargo in &mut cargos {
            self.load(group, cargo, source).await?;
        }
        for cargo in &cargos {
            for to in cargo.keys.iter().flatten().map(|(to, _)| to).collect::<Vec<_>>() {
                self.check_references(group, cargo, source, to).await?;
            }
        }
        Ok(count)
    }

    /// Copies replicated or unsharded tables to the shards that they gain, and empties them on those that they lose.
    pub async fn move_whole(&mut self, group: &ColocationGroup) -> Result<u64> {
        let (mut copied, mut loaded) = (0, Vec::new());
        for member in group.0.iter().filter(|member| !member.parts.is_empty()) {
            let (source, mut values) = (&member.from.shards()[0], BTreeMap::new());
            for id in member.to.shards().iter().filter(|id| !member.from.shards().contains(id)) {
                self.check_empty(member, id).await?;
                let rows = self.read(member, source, Selection::default()).await?;
                if self.count(member.part(source)?).await? != rows.len() as u64 {
                    let name = &member.name;
                    return Err(Code::Conflict.error(format!("not all the rows of `{name}` were read")).on(source));
                }
                copied += rows.len() as u64;
                values.extend((!rows.is_empty()).then(|| (id.clone(), rows.concat())));
            }
            Self::check_no_new_columns(member, source).await?;
            loaded.extend(values.keys().map(|to: &ShardId| (member, source, to.clone())));
            self.load(group, &mut Cargo { member, keys: None, count: 0, values }, source).await?;
            for (_, part) in member.parts.iter().filter(|(id, _)| !member.from.shards().contains(id)) {
                for query in part.sequences_catching_up(true) {
                    self.rows(part, &query).await?;
                }
            }
        }
        for (member, source, to) in loaded {
            self.check_references(group, &Cargo { member, keys: None, count: 0, values: BTreeMap::new() }, source, &to)
                .await?;
        }
        for member in group.0.iter().rev() {
            for id in member.parts.keys().filter(|id| !member.to.shards().contains(id)) {
                let mut count = 0;
                if let Some(keeper) = member.to.shards().iter().find_map(|id| member.parts.get(id)) {
                    count = self.count(keeper).await?;
                }
                self.delete(
                    group,
                    &Cargo { member, keys: None, count, values: BTreeMap::new() },
                    id,
                    KeyRange::default(),
                )
                .await?;
            }
        }
        Ok(copied)
    }
}

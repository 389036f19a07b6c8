//! Takes rows from one shard to others, within one transaction.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use crate::engine::Isolation;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Destination, KeyRange, Part, Placed, Selection};
use crate::shards::{Branch, Budget, Load, Query, Rank, Shard};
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
    /// The keys of the rows that leave, or `None` for all rows.
    keys: Option<Vec<Vec<Value>>>,
    count: u64,
    /// The values for each destination, one row after another.
    values: BTreeMap<ShardId, Vec<Value>>,
}

pub struct Carrier<'a> {
    coordinator: &'a Coordinator,
    pub transaction: Transaction,
    budget: Arc<Budget>,
    opened: BTreeSet<ShardId>,
}

fn selections<'a>(range: KeyRange<'a>, keys: &'a Option<Vec<Vec<Value>>>) -> Vec<Selection<'a>> {
    keys.as_ref().map_or_else(|| vec![Selection::default()], |keys| Selection::of_keys(range, keys).collect())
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
        Self { coordinator, transaction, budget, opened: BTreeSet::new() }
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

    pub async fn rows(&mut self, part: &Part, query: &Query) -> Result<Vec<Vec<Value>>> {
        let budget = self.budget.clone();
        let outcome = self.branch(&part.shard, false).await?.run(query, &budget).await;
        Ok(outcome.map_err(too_large)?.rows.unwrap_or_default())
    }

    async fn read(&mut self, member: &Member, source: &ShardId, selection: Selection<'_>) -> Result<Vec<Vec<Value>>> {
        let (part, as_stored) = (
            member.part(source)?,
            member.parts.values().all(|part| part.shard.engine.dialect().semantics.is_dynamically_typed),
        );
        self.rows(part, &part.rows(&member.columns()?, selection, as_stored)?).await
    }

    async fn delete(&mut self, cargo: &Cargo<'_>, source: &ShardId, range: KeyRange<'_>) -> Result<()> {
        let (Cargo { member, keys, count, .. }, mut deleted) = (cargo, 0);
        let part = member.part(source)?;
        self.coordinator.shards.check_writable(source, !member.key().is_empty())?;
        self.branch(&part.shard, true).await?.defer_foreign_keys().await?;
        for selection in selections(range, keys) {
            // The rows that move with these are gone by now. Any other would be deleted or changed with them.
            for referrer in member.links[source]
                .referrers
                .iter()
                .filter(|one| !one.restricts || part.shard.engine.dialect().transactions.defer_foreign_keys.is_some())
            {
                if !member.is(source, referrer)
                    && !self.rows(part, &part.referred_to(referrer, None, selection)?).await?.is_empty()
                {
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
        let changed =
            || Code::Conflict.error(format!("another program has just changed rows of `{}`", member.name)).on(source);
        if keys.is_none() || deleted == *count { Ok(()) } else { Err(changed()) }
    }

    async fn load(&mut self, Cargo { member, values, .. }: Cargo<'_>, source: &ShardId) -> Result<()> {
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
            let branch = self.branch(shard, true).await?;
            branch.defer_foreign_keys().await?;
            let loaded =
                branch.load(&Load { name, table, columns: &columns, values: &values, lines: &[], is_move: true }).await;
            loaded.map_err(|error| error.context(format!("cannot put rows of `{}` on `{id}`", member.name)))?;
        }
        Ok(())
    }

    /// Call with the rows locked: a column that another program has added a moment ago would be left behind.
    async fn check_no_new_columns(member: &Member, source: &ShardId) -> Result<()> {
        let part = member.part(source)?;
        let is_same = part
            .shard
            .catalog
            .table_now(&part.name)
            .await?
            .is_some_and(|now| now.fingerprint() == part.table.fingerprint());
        if is_same {
            Ok(())
        } else {
            Err(Code::Conflict.error(format!("`{}` has just been altered", member.name)).on(source))
        }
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
        Ok(Cargo { member, keys: Some(by_shard.into_values().flatten().collect()), count, values })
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
            self.delete(cargo, source, range).await?;
        }
        let count = cargos.iter().map(|cargo| cargo.count).sum();
        for cargo in cargos {
            self.load(cargo, source).await?;
        }
        Ok(count)
    }

    /// Copies replicated or unsharded tables to the shards that they gain, and empties them on those that they lose.
    pub async fn move_whole(&mut self, group: &ColocationGroup) -> Result<u64> {
        let mut copied = 0;
        for member in group.0.iter().filter(|member| !member.parts.is_empty()) {
            let (source, mut values) = (&member.from.shards()[0], BTreeMap::new());
            for id in member.to.shards().iter().filter(|id| !member.from.shards().contains(id)) {
                self.check_empty(member, id).await?;
                let rows = self.read(member, source, Selection::default()).await?;
                copied += rows.len() as u64;
                values.extend((!rows.is_empty()).then(|| (id.clone(), rows.concat())));
            }
            Self::check_no_new_columns(member, source).await?;
            self.load(Cargo { member, keys: None, count: 0, values }, source).await?;
            for (_, part) in member.parts.iter().filter(|(id, _)| !member.from.shards().contains(id)) {
                for query in part.sequences_catching_up() {
                    self.rows(part, &query).await?;
                }
            }
        }
        for member in group.0.iter().rev() {
            for id in member.parts.keys().filter(|id| !member.to.shards().contains(id)) {
                self.delete(&Cargo { member, keys: None, count: 0, values: BTreeMap::new() }, id, KeyRange::default())
                    .await?;
            }
        }
        Ok(copied)
    }

    pub async fn check_empty(&mut self, member: &Member, id: &ShardId) -> Result<()> {
        let Some(part) = member.parts.get(id) else { return Ok(()) };
        let has_rows = || obstacle(format!("`{}` has rows on `{id}`, where it must have none", member.name)).on(id);
        if self.rows(part, &part.any_row()).await?.is_empty() { Ok(()) } else { Err(has_rows()) }
    }
}

//! Claims the values of stored rows in an index that is unique over all shards. `routing::unique` explains claims.

use super::Executor;
use super::branches::{Branches, lending};
use super::combine::split_off;
use super::single::run_query;
use crate::error::{Code, Result};
use crate::routing::{Claim, Claims, Draft, KeyRange, Plan, Selection, UniqueIndex};
use crate::shards::{Budget, Outcome, Query, Shard, text};
use crate::value::Value;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The most claims in one statement.
pub const CLAIM_ROWS: usize = 128;

async fn run(shard: &Shard, query: &Query, branches: &mut Branches) -> Result<Outcome> {
    run_query(shard, query, branches, &Budget::for_own_use()).await
}

impl Executor {
    /// Gives the owners of the rows that have some values, on these shards. A transaction must look through its own branch
    /// where it may have written, and sees the latest rows elsewhere.
    async fn holders(
        &self,
        index: &UniqueIndex,
        values: &[Value],
        shards: &BTreeSet<crate::ids::ShardId>,
        branches: &mut Branches,
    ) -> Result<Vec<String>> {
        let mut owners = Vec::new();
        for id in shards {
            let part = index.rows_on(&self.shards, id);
            let part = if index.follows_ddl { lending(branches, part).await } else { part.await }?;
            let has_branch = branches.get(&part.shard.id).is_some_and(|open| !open.branch.is_reader());
            let query = index.holders(&part, values, has_branch)?;
            let rows = match has_branch {
                true => run(&part.shard, &query, branches).await?.rows.unwrap_or_default(),
                false => part.shard.connections.look_up_aside(&query).await?,
            };
            owners.extend(rows.iter().map(|key| index.owner(key)).collect::<Result<Vec<_>>>()?);
        }
        Ok(owners)
    }

    /// Locks these claims, and gives each to the one row that has its value, or deletes it if none has. It gives the positions
    /// of those whose values several rows have.
    pub async fn reconcile(
        &self,
        index: &UniqueIndex,
        claims: &[Claim],
        branches: &mut Branches,
    ) -> Result<Vec<usize>> {
        let (home, mut locked, mut duplicates) = (&index.claims.shard, Vec::new(), Vec::new());
        let mut involved = vec![home.clone()];
        for claim in claims {
            let row = run(home, &index.read(&claim.values, true)?, branches).await?.rows.unwrap_or_default().concat();
            if row.is_empty() {
                return Err(Code::Conflict.error("a unique value has just been given up"));
            }
            let mut shards = BTreeSet::from_iter(index.placed.layout.shards().iter().cloned());
            if index.is_ready() {
                shards = index
                    .shards_of(text(&row, 0))
                    .await?
                    .into_iter()
                    .chain(index.shards_of(&claim.owner).await?)
                    .collect();
            }
            for shard in shards.iter().map(|id| self.shards.get(index.placed.layout.database(id))) {
                let shard = shard?;
                involved.extend((!involved.iter().any(|known| Arc::ptr_eq(known, shard))).then(|| shard.clone()));
            }
            locked.push((text(&row, 0).to_owned(), shards));
        }
        // The last holder of a lock may have committed its claim, and not yet its row.
        self.commits.settled(&involved).await?;
        for (position, (claim, (before, shards))) in claims.iter().zip(locked).enumerate() {
            match self.holders(index, &claim.values, &shards, branches).await?.as_slice() {
                [_, _, ..] => duplicates.push(position),
                owner => {
                    let owner = owner.first().map(String::as_str);
                    run(home, &index.hand_over(&claim.values, owner, owner != Some(&before))?, branches).await?;
                }
            }
        }
        Ok(duplicates)
    }

    /// Claims the values of rows that the transaction has stored, and fails if another row has any of them.
    pub async fn claim(&self, index: &UniqueIndex, mut claims: &[Claim], branches: &mut Branches) -> Result<()> {
        while !claims.is_empty() {
            // The sizes are powers of two, so that few distinct statements are prepared.
            let chunk;
            (chunk, claims) = claims.split_at(1 << claims.len().min(CLAIM_ROWS).ilog2());
            let are_new =
                run(&index.claims.shard, &index.insert(chunk)?, branches).await?.count() == chunk.len() as u64;
            if !(are_new && index.is_ready())
                && let Some(position) = Box::pin(self.reconcile(index, chunk, branches)).await?.first()
            {
                return Err(index.violation(&chunk[*position].values));
            }
        }
        Ok(())
    }

    /// As [`Self::claim`], for rows with these columns, which come one after another.
    pub async fn claim_rows(
        &self,
        indexes: &[UniqueIndex],
        (columns, values): (&[String], &[Value]),
        branches: &mut Branches,
    ) -> Result<()> {
        for index in indexes {
            self.claim(index, &index.claims_of(columns, values.chunks(columns.len()))?, branches).await?;
        }
        Ok(())
    }

    /// Runs a write, and claims the values that it has stored.
    pub(super) async fn run_claiming(
        &self,
        plan: &Plan,
        claims: &Claims,
        branches: &mut Branches,
        budget: &Budget,
    ) -> Result<Outcome> {
        let mut picked = Vec::new();
        for (select, part) in &claims.picks {
            picked.push(run(&part.shard, select, branches).await?.rows.unwrap_or_default());
        }
        let mut outcome = self.run_combining(plan, branches, budget).await?;
        let mut rows = if claims.returned > 0 { split_off(&mut outcome, claims.returned) } else { Vec::new() };
        if !picked.is_empty() && picked.iter().map(|keys| keys.len() as u64).sum::<u64>() != outcome.count() {
            return Err(Code::Conflict.error("another transaction has just changed which rows the UPDATE meets"));
        }
        for ((_, part), keys) in claims.picks.iter().zip(&picked) {
            for selection in Selection::of_keys(KeyRange::default(), keys) {
                let mut draft = Draft::of(part);
                let (list, condition) =
                    (draft.names(&part.columns(&claims.columns)?), draft.condition_as_equal(selection)?);
                let sql = format!(
                    "SELECT {list} FROM {} WHERE {condition}{}",
                    draft.from(),
                    part.shard.engine.dialect().syntax.lock_rows
                );
                rows.extend(run(&part.shard, &draft.finish(sql), branches).await?.rows.unwrap_or_default());
            }
        }
        self.claim_rows(&claims.indexes, (&claims.columns, &rows.concat()), branches).await.map(|()| outcome)
    }

    /// Fails if a value by which a plan has chosen its shards has passed to another row meanwhile.
    pub(super) async fn check_look_ups(&self, plan: &Plan) -> Result<()> {
        let mut shards = Vec::new();
        plan.each_node(&mut |node| shards.extend(node.targets.iter().map(|target| target.shard.clone())));
        self.commits.settled(&shards).await?;
        for look_up in &plan.look_ups {
            look_up.check().await?;
        }
        Ok(())
    }
}

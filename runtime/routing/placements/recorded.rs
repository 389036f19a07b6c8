//! Keeps the placements in memory the same as those in the log, which other nodes and rebalancing change.

use super::changing::{Changing, LOCK, OTHERS, check_shards};
use super::placed::Placed;
use super::registry::Placements;
use super::table_locks::Freeze;
use crate::error::Result;
use crate::log::{Lock, Placement};
use std::sync::Arc;

impl Placements {
    /// Reads the placements from the log. Call it with `changing` held.
    pub(in crate::routing) async fn read_log(&self) -> Result<()> {
        let (recorded, known) = (self.log.placements().await?, self.tables.read().clone());
        for (name, dropped) in
            known.iter().filter(|(name, table)| table.waiting.is_none() && !recorded.contains_key(*name))
        {
            dropped.retire();
            self.tables.write().remove(name);
        }
        for (name, placement) in recorded {
            let old = self.get(&name);
            if old.as_ref().is_some_and(|old| old.learn_from(&placement)) {
                continue;
            }
            check_shards(&name, &placement, &self.shards)?;
            // Only rebalancing freezes a table, so any other table whose placement changed was dropped and created
            // again.
            let before =
                old.as_deref().filter(|old| old.is_frozen() || old.moving.is_some() || placement.moving.is_some());
            let new = Arc::new(Placed::recorded(&name, placement, (&self.plugins, Some(&self.shards)), before).await?);
            old.iter().filter(|_| before.is_none()).for_each(|old| old.retire());
            if name == OTHERS {
                *self.others.write() = new;
            } else {
                self.tables.write().insert(name, new);
            }
            self.replaced.send_replace(());
        }
        self.unique.set(self.log.unique_indexes().await?);
        self.moving.set(self.tables.read().values().filter(|table| table.moving.is_some()).cloned().collect());
        Ok(())
    }

    pub async fn refresh(&self) -> Result<()> {
        let _changing = self.changing.lock().await;
        self.read_log().await
    }

    /// Takes the locks for a change. Until the guard is dropped, the placements in memory are those of the log, and
    /// nobody else changes them.
    pub(in crate::routing) async fn begin_change(&self) -> Result<Changing> {
        let changing = Changing {
            of_all_nodes: self.log.lock(LOCK).await?,
            _of_this_node: self.changing.clone().lock_owned().await,
        };
        if !self.nodes.is_lone() {
            Box::pin(self.read_log()).await?;
        }
        Ok(changing)
    }

    /// Takes the lock for a long change, whose holder writes placements to the log itself and then calls
    /// [`Self::refresh`]. Nobody else changes them meanwhile, but this node can still catch up, which all its requests
    /// wait for.
    pub async fn reserve(&self) -> Result<Lock> {
        Ok(self.begin_change().await?.of_all_nodes)
    }

    /// Starts a placement that is not in force, so that its strategy can be asked where keys would go.
    pub async fn rehearsal(&self, table: &str, placement: Placement) -> Result<Placed> {
        check_shards(table, &placement, &self.shards)?;
        Placed::recorded(table, placement, (&self.plugins, Some(&self.shards)), None).await
    }

    pub async fn until_thawed(&self) {
        drop(self.freezing.lock().await);
    }

    /// Freezes the tables, after any earlier freeze has ended.
    pub async fn freeze(&self, tables: &[String]) -> Freeze {
        let alone = self.freezing.clone().lock_owned().await;
        Freeze::begin(tables.iter().filter_map(|name| self.get(name)).map(|table| table.state.clone()).collect(), alone)
    }
}

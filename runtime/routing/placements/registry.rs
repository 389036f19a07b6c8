//! Where each table's rows are. The log's record decides, and the config only proposes: a change
//! is held as pending, since applying it without moving rows would strand them.

use super::blocks::Blocks;
use super::changing::{Changing, LOCK, OTHERS, check_shards};
use super::placed::{Placed, wanted_layout, with_pins};
use crate::config::{self, Config};
use crate::error::{Code, Result};
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::live::Live;
use crate::log::{KeyType, Layout, Log, Placement, UniqueRecord, Wait};
use crate::nodes::Nodes;
use crate::plugins::Plugins;
use crate::shards::Shards;
use crate::sql::TableName;
use crate::value::{Alphabet, Key, PerColumn};
use anyhow::Context;
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::{Mutex, watch};

pub struct Placements {
    pub(in crate::routing) log: Arc<Log>,
    pub(in crate::routing) nodes: Arc<Nodes>,
    pub(in crate::routing) shards: Arc<Shards>,
    pub(in crate::routing) plugins: Arc<Plugins>,
    pub(in crate::routing) configured: Live<BTreeMap<String, config::Table>>,
    temporal: Live<BTreeMap<String, Arc<config::Temporal>>>,
    /// The lists of columns that the config wants unique over all shards, and the indexes that the log has.
    pub(in crate::routing) wanted_unique: Live<BTreeMap<String, Vec<Vec<String>>>>,
    pub(in crate::routing) unique: Live<BTreeMap<String, Vec<UniqueRecord>>>,
    pub(in crate::routing) blocks: Blocks,
    /// Where the config would put the tables that it does not name.
    first_shard: Layout,
    pub(in crate::routing) others: RwLock<Arc<Placed>>,
    pub(in crate::routing) tables: RwLock<BTreeMap<String, Arc<Placed>>>,
    /// The entries of `tables` that are being rebalanced.
    pub(in crate::routing) moving: Live<Vec<Arc<Placed>>>,
    /// This lock is held while placements change.
    pub(in crate::routing) changing: Arc<Mutex<()>>,
    pub(in crate::routing) freezing: Arc<Mutex<()>>,
    /// Tells of each change to `tables`.
    pub(in crate::routing) replaced: watch::Sender<()>,
}

/// `public.t` and `main.t` are plain `t`.
pub fn record_name(name: &TableName) -> String {
    let parts: Vec<_> = name.0.iter().map(|(part, _)| part.to_lowercase()).collect();
    match parts.as_slice() {
        [schema, table] if schema == "public" || schema == "main" => table.clone(),
        _ => parts.join("."),
    }
}

fn by_record_name<T: Clone>(tables: &BTreeMap<String, T>) -> BTreeMap<String, T> {
    tables.iter().map(|(name, table)| (record_name(&TableName::unquoted(name)), table.clone())).collect()
}

fn temporal_tables(config: &Config) -> BTreeMap<String, Arc<config::Temporal>> {
    by_record_name(&config.temporal).into_iter().map(|(name, temporal)| (name, Arc::new(temporal))).collect()
}

/// Makes placements for the configured tables that have no recorded one.
async fn place_new(
    configured: &BTreeMap<String, config::Table>,
    tables: &BTreeMap<String, Arc<Placed>>,
    plugins: &Plugins,
) -> anyhow::Result<Vec<Placed>> {
    let mut new = Vec::new();
    for (name, table) in
        configured.iter().filter(|(name, _)| tables.get(*name).is_none_or(|known| known.waiting.is_some()))
    {
        let placed = Placed::fresh(name, table, plugins, tables).await.with_context(|| format!("table `{name}`"))?;
        if let (Some(cause), Some(strategy)) = (&placed.waiting, placed.plugin()) {
            anyhow::ensure!(!plugins.is_misspelt(strategy), "table `{name}`: {cause}");
        }
        let is_taken = |(shard, part): &(&ShardId, String)| {
            tables.get(part).is_some_and(|other| other.layout.shards().contains(placed.layout.database(shard)))
        };
        if let Some((shard, part)) = placed.parts().find(is_taken) {
            anyhow::bail!(
                "table `{name}` would be `{part}` on shard `{shard}`, and that is another table; change a `table_pattern`"
            );
        }
        new.push(placed);
    }
    Ok(new)
}

impl Placements {
    /// Records the placements of the configured tables that have none.
    pub async fn load(
        config: &Config,
        (log, nodes): (Arc<Log>, Arc<Nodes>),
        shards: Arc<Shards>,
        plugins: Arc<Plugins>,
    ) -> anyhow::Result<Arc<Self>> {
        let (mut tables, alone) = (BTreeMap::new(), log.lock(LOCK).await?);
        for (name, placement) in log.placements().await? {
            check_shards(&name, &placement, &shards)?;
            let placed = Placed::recorded(&name, placement, (&plugins, Some(&shards)), None).await;
            tables.insert(name.clone(), Arc::new(placed.with_context(|| format!("table `{name}`"))?));
        }

        let configured = by_record_name(&config.tables);
        let first_shard = Layout::Single { shards: [config.home.clone()] };
        let mut new = Vec::new();
        if !tables.contains_key(OTHERS) {
            new.push(Placed::without_strategy(OTHERS, first_shard.clone()));
        }
        new.extend(place_new(&configured, &tables, &plugins).await?);
        log.write(Wait::Durable, |batch| new.iter().for_each(|new| batch.place(&new.name, new.placement().as_ref())))
            .await;
        tables.extend(new.into_iter().map(|placed| (placed.name.clone(), Arc::new(placed))));

        let others = tables.remove(OTHERS).context("the default placement is missing")?.into();
        let (moving, freezing) =
            (Live::new(tables.values().filter(|table| table.moving.is_some()).cloned().collect()), Arc::default());
        let (tables, changing, replaced) = (tables.into(), Arc::default(), watch::Sender::new(()));
        let (configured, temporal) = (Live::new(configured), Live::new(temporal_tables(config)));

        let placements = Arc::new(Self {
            wanted_unique: Live::new(by_record_name(&config.unique)),
            unique: Live::new(log.unique_indexes().await?),
            blocks: Blocks::default(),
            log,
            nodes,
            shards,
            plugins,
            configured,
            temporal,
            first_shard,
            others,
            tables,
            moving,
            changing,
            freezing,
            replaced,
        });
        drop(alone);
        if !placements.nodes.is_lone() {
            placements.nodes.follow(&placements, async |placements| placements.refresh().await).await?;
        }
        placements.follow_plugins();
        Ok(placements)
    }

    pub async fn check_reload(&self, config: &Config) -> anyhow::Result<()> {
        let tables = self.tables.read().clone();
        place_new(&by_record_name(&config.tables), &tables, &self.plugins).await.map(drop)
    }

    /// Does for a running server what [`Self::load`] does. This must not be cancelled.
    pub async fn reload(self: &Arc<Self>, config: &Config) -> anyhow::Result<()> {
        let (configured, tables) = (by_record_name(&config.tables), self.tables.read().clone());
        let new = place_new(&configured, &tables, &self.plugins).await?;
        let gone = tables.into_keys().filter(|name| !configured.contains_key(name)).map(|name| (name, None));
        let changes = Vec::from_iter(gone.chain(new.into_iter().map(|placed| (placed.name.clone(), Some(placed)))));
        self.temporal.set(temporal_tables(config));
        self.wanted_unique.set(by_record_name(&config.unique));
        self.configured.set(configured);
        for (name, placed) in changes {
            let changing = self.begin_change().await?;
            // A write may have pinned the table meanwhile.
            let is_unrecorded = self.tables.read().get(&name).is_none_or(|known| known.waiting.is_some());
            if is_unrecorded {
                self.replace(changing, &name, placed).await;
            }
        }
        self.replaced.send_replace(());
        Ok(())
    }

    /// Gives a table another placement, or none. It goes on even if the caller is cancelled: rows that
    /// were placed by one layout while the log had another would be lost at the next start.
    pub(in crate::routing) async fn replace(self: &Arc<Self>, changing: Changing, name: &str, new: Option<Placed>) {
        let old = self.tables.read().get(name).cloned();
        old.iter().for_each(|old| old.retire());
        let (placements, name, new) = (self.clone(), name.to_owned(), new.map(Arc::new));
        let change = tokio::spawn(async move {
            let _changing = changing;
            let placement = new.as_ref().and_then(|new| new.placement());
            if placement.is_some() || old.as_ref().is_some_and(|old| old.waiting.is_none()) {
                placements.log.write(Wait::Durable, |batch| batch.place(&name, placement.as_ref())).await;
                failpoint::reach(Point::AfterPlacementLogged).await;
            }
            match &new {
                Some(new) => placements.tables.write().insert(name, new.clone()),
                None => placements.tables.write().remove(&name),
            };
            new.into_iter().filter(|new| new.waiting.is_some()).for_each(|new| placements.try_again_later(new));
            placements.replaced.send_replace(());
        });
        let _ = change.await;
    }

    /// What the config and the plugin folder ask for instead of a table's placement, or why that cannot be known.
    pub fn pending(&self, table: &Placed) -> Option<Result<Layout>> {
        let wanted = match self.configured.get().get(&table.name) {
            Some(configured) => wanted_layout(configured, &self.plugins)
                .map(|wanted| with_pins(wanted, Some(&table.recorded), &self.tables.read())),
            None if table.name == OTHERS => Ok(self.first_shard.clone()),
            None => Ok(self.others().layout.clone()),
        };
        (table.waiting.is_none() && wanted.as_ref() != Ok(&table.recorded)).then_some(wanted)
    }

    pub fn list(&self) -> Vec<Arc<Placed>> {
        let others = Some(self.others()).filter(|others| self.pending(others).is_some());
        others.into_iter().chain(self.tables.read().values().cloned()).collect()
    }

    /// Finds a placement by the name that [`record_name`] gives.
    pub fn get(&self, name: &str) -> Option<Arc<Placed>> {
        if name == OTHERS { Some(self.others()) } else { self.tables.read().get(name).cloned() }
    }

    /// Gives the default placement, which applies to tables that have none of their own.
    pub fn others(&self) -> Arc<Placed> {
        self.others.read().clone()
    }

    pub fn moving(&self) -> Arc<Vec<Arc<Placed>>> {
        self.moving.get()
    }

    /// The shard of the tables that the config does not name.
    pub fn home(&self) -> ShardId {
        self.others.read().layout.shards()[0].clone()
    }

    /// The first sharded or replicated table that passes `test`, which also gets its name without a schema.
    pub fn find_distributed(&self, test: impl Fn(&Placed, &str) -> bool) -> Option<Arc<Placed>> {
        self.find_any(|table, name| table.is_distributed() && test(table, name))
    }

    /// Finds a table of any kind that passes `test`, which also gets its name without a schema.
    pub fn find_any(&self, test: impl Fn(&Placed, &str) -> bool) -> Option<Arc<Placed>> {
        let passes = |table: &&Arc<Placed>| test(table, table.name.rsplit('.').next().unwrap_or_default());
        self.tables.read().values().find(passes).cloned()
    }

    pub fn temporal(&self, table: &Placed) -> Option<Arc<config::Temporal>> {
        self.temporal.get().get(&table.name).cloned()
    }

    /// The sharded table and the shard of which `name` is the part, in table mode.
    pub fn find_whole(&self, name: &TableName) -> Option<(Arc<Placed>, ShardId)> {
        let name = name.0.last()?.0.to_lowercase();
        let owner = |table: &Arc<Placed>| {
            table.parts().find(|(_, part)| *part == name).map(|(shard, _)| (table.clone(), shard.clone()))
        };
        self.tables.read().values().find_map(owner)
    }

    pub fn find(&self, name: &TableName) -> Result<Arc<Placed>> {
        let name = record_name(name);
        if let Some(table) = self.tables.read().get(&name) {
            return Ok(table.clone());
        }
        // Which table this is depends on a search path that we cannot see.
        let bare = name.rsplit('.').next().unwrap_or_default();
        match self.find_distributed(|table, other| other == bare && (name == bare || table.name == bare)) {
            Some(table) => {
                Err(Code::Unsupported.error(format!("`{name}` may be the table `{0}`; write it as `{0}`", table.name)))
            }
            None => Ok(self.others()),
        }
    }

    /// Pins a table that the config does not name, so that naming it later strands no row. `found` is what routed the write.
    pub(in crate::routing) async fn note_write(self: &Arc<Self>, name: &TableName, found: &Arc<Placed>) -> Result<()> {
        if found.name != OTHERS {
            return Ok(());
        }
        let (name, changing) = (record_name(name), self.begin_change().await?);
        let known = self.tables.read().get(&name).cloned();
        match known {
            None => {
                self.replace(changing, &name, Some(Placed::without_strategy(&name, self.others().layout.clone()))).await
            }
            Some(known) if known.layout == found.layout => {}
            Some(_) => return Err(Code::Conflict.error(format!("table `{name}` has just got a placement"))),
        }
        Ok(())
    }

    /// Records the types of a key's columns. Each kind is set once, `case_blind` is never taken back, and an
    /// alphabet only narrows.
    pub(in crate::routing) async fn note_key_types(&self, table: &Arc<Placed>, seen: PerColumn<KeyType>) -> Result<()> {
        let _changing = self.begin_change().await?;
        table.check_current()?;
        let merge = |(known, seen): (&KeyType, &KeyType)| KeyType {
            case_blind: known.case_blind || seen.case_blind,
            alphabet: known.alphabet.max(seen.alphabet),
            ..*known
        };
        // A rebalancing may have gone on since the caller found the table.
        let current = self.get(&table.name).unwrap_or_else(|| table.clone());
        let known = current.key_types();
        let key_type = Some(known.as_ref().unwrap_or(&seen).iter().zip(seen.iter()).map(merge).collect());
        if key_type != known {
            let placement = Placement {
                layout: current.recorded.clone(),
                key_type: key_type.clone(),
                moving: current.moving.clone(),
            };
            self.log.write(Wait::Durable, |batch| batch.place(&table.name, Some(&placement))).await;
        }
        [&current, table].into_iter().for_each(|table| table.key_types.lock().clone_from(&key_type));
        Ok(())
    }

    /// Call before rows with these keys are stored. Once a key is outside its column's alphabet, equal keys may be on
    /// different shards.
    pub(in crate::routing) async fn note_keys(&self, table: &Arc<Placed>, keys: &[Vec<Key>]) -> Result<()> {
        let Some(types) = table.key_types() else { return Ok(()) };
        let after = |(column, known): (usize, &KeyType)| {
            // The stored keys may be being looked at this moment.
            let least = KeyType { alphabet: known.alphabet.or(known.case_blind.then_some(Alphabet::Ascii)), ..*known };
            let is_covered = keys.iter().all(|key| least.covers(&key[column]));
            if is_covered { *known } else { KeyType { alphabet: Some(Alphabet::Empty), ..*known } }
        };
        if types.iter().enumerate().all(|(column, known)| after((column, known)) == *known) {
            return Ok(());
        }
        Box::pin(self.note_key_types(table, types.iter().enumerate().map(after).collect())).await
    }

    /// Gives a table that has just been cut loose from another, as a detached partition is, the placement of that one.
    pub async fn inherit(self: &Arc<Self>, name: &TableName, parent: &Placed) -> Result<()> {
        let (name, changing) = (record_name(name), self.begin_change().await?);
        let is_placed = self.get(&name).is_some_and(|known| known.is_distributed());
        if let Some(placement) = parent.placement().filter(|_| parent.is_distributed() && !is_placed) {
            let placed = Placed::recorded(&name, placement, (&self.plugins, Some(&self.shards)), None).await?;
            self.replace(changing, &name, Some(placed)).await;
        }
        self.nodes.spread_news().await
    }

    /// A table that exists on none of its shards has no rows to strand, so its pending change applies.
    pub async fn note_dropped(self: &Arc<Self>, name: &TableName) -> Result<()> {
        let name = record_name(name);
        let changing = self.begin_change().await?;
        let mut others = self.tables.read().clone();
        others.remove(&name);
        let fresh = match self.configured.get().get(&name) {
            Some(table) => Some(Placed::fresh(&name, table, &self.plugins, &others).await),
            None => None,
        };
        let fresh = fresh.transpose().map_err(|error| error.context(format!("the config of table `{name}`")))?;
        self.log.forget_imports(&name).await?;
        self.replace(changing, &name, fresh).await;
        // A plan that another node has made must fail before the table can be there again.
        self.nodes.spread_news().await
    }
}

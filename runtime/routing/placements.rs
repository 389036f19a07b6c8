//! Where each table's rows are. The log's record decides, and the config only proposes: a change
//! is held as pending, since applying it without moving rows would strand them.

use super::placed::{Placed, wanted_layout};
use crate::config::{self, Config};
use crate::error::{Code, Result, printable};
use crate::ids::ShardId;
use crate::log::{KeyType, Layout, Log, Placement, Wait};
use crate::plugins::Plugins;
use crate::sql::TableName;
use crate::value::PerColumn;
use anyhow::Context;
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::watch;

/// Stands for every table that has no placement of its own.
const OTHERS: &str = "*";

pub struct Placements {
    log: Arc<Log>,
    plugins: Arc<Plugins>,
    configured: BTreeMap<String, config::Table>,
    /// Where the config would put the tables that it does not name.
    first_shard: Layout,
    others: Arc<Placed>,
    tables: RwLock<BTreeMap<String, Arc<Placed>>>,
    /// Held from reading a placement until its change is in the log.
    changing: tokio::sync::Mutex<()>,
    /// How many changes to the plugins the tables have seen.
    followed: watch::Sender<u64>,
}

/// `public.t` and `main.t` are plain `t`.
pub fn record_name(name: &TableName) -> String {
    let parts: Vec<_> = name.0.iter().map(|(part, _)| part.to_lowercase()).collect();
    match parts.as_slice() {
        [schema, table] if schema == "public" || schema == "main" => table.clone(),
        _ => parts.join("."),
    }
}

impl Placements {
    /// Records the placements of the configured tables that have none.
    pub async fn load(config: &Config, log: Arc<Log>, plugins: Arc<Plugins>) -> anyhow::Result<Arc<Self>> {
        let mut tables = BTreeMap::new();
        for (name, placement) in log.placements().await? {
            let is_missing = |id: &&ShardId| config.shards.iter().all(|shard| shard.id != **id);
            if let Some(missing) = placement.layout.shards().iter().find(is_missing) {
                let whose = if name == OTHERS {
                    "the tables that the config does not name".into()
                } else {
                    format!("table `{name}`")
                };
                anyhow::bail!("shard `{missing}` is not in the config, but holds rows of {whose}; put it back");
            }
            let placed =
                Placed::recorded(&name, placement, &plugins).await.with_context(|| format!("table `{name}`"))?;
            tables.insert(name, Arc::new(placed));
        }

        let configured: BTreeMap<_, _> = config
            .tables
            .iter()
            .map(|(name, table)| (record_name(&TableName::unquoted(name)), table.clone()))
            .collect();
        let first_shard = Layout::Single { shards: [config.shards[0].id.clone()] };
        let mut new = Vec::new();
        if !tables.contains_key(OTHERS) {
            new.push(Placed::without_strategy(OTHERS, first_shard.clone()));
        }
        for (name, table) in configured.iter().filter(|(name, _)| !tables.contains_key(*name)) {
            let placed = Placed::fresh(name, table, &plugins).await.with_context(|| format!("table `{name}`"))?;
            if let (Some(cause), Layout::Sharded { strategy, .. }) = (&placed.waiting, &placed.layout) {
                anyhow::ensure!(!Plugins::is_misspelt(strategy), "table `{name}`: {cause}");
            }
            new.push(placed);
        }
        log.write(Wait::Durable, |batch| new.iter().for_each(|new| batch.place(&new.name, new.placement().as_ref())))
            .await;
        tables.extend(new.into_iter().map(|placed| (placed.name.clone(), Arc::new(placed))));

        let others = tables.remove(OTHERS).context("the default placement is missing")?;
        let mut changes = plugins.changes();
        let followed = watch::Sender::new(*changes.borrow_and_update());
        let (tables, changing) = (tables.into(), tokio::sync::Mutex::default());
        let placements = Arc::new(Self { log, plugins, configured, first_shard, others, tables, changing, followed });
        let told = placements.tell(&[]);
        tokio::spawn(placements.clone().follow(changes, told));
        Ok(placements)
    }

    /// Logs which tables wait or have a change pending, apart from what was `told` before.
    fn tell(&self, told: &[String]) -> Vec<String> {
        let news = |table: Arc<Placed>| match (table.check_ready(), self.pending(&table)) {
            (Err(waiting), _) => Some(waiting.message),
            (Ok(()), pending) => pending.map(|_| {
                format!(
                    "table `{}` keeps its recorded placement; the change in its config or plugin is pending",
                    table.name
                )
            }),
        };
        let news: Vec<_> = self.list().into_iter().filter_map(news).collect();
        news.iter().filter(|line| !told.contains(line)).for_each(|line| tracing::warn!("{}", printable(line)));
        news
    }

    /// Places each waiting table once its strategy is there.
    async fn follow(self: Arc<Self>, mut changes: watch::Receiver<u64>, mut told: Vec<String>) {
        while changes.changed().await.is_ok() {
            let count = *changes.borrow_and_update();
            for (name, table) in &self.configured {
                let is_waiting = || self.tables.read().get(name).is_some_and(|placed| placed.waiting.is_some());
                if !is_waiting() {
                    continue;
                }
                let placed = Placed::fresh(name, table, &self.plugins).await;
                let placed = placed.unwrap_or_else(|cause| Placed::waiting(name, table, cause));
                let _changing = self.changing.lock().await;
                match (is_waiting(), placed.waiting.is_some()) {
                    (false, _) => {}
                    (true, true) => drop(self.tables.write().insert(name.clone(), Arc::new(placed))),
                    (true, false) => {
                        self.record(placed).await;
                        tracing::info!("table `{name}` has its strategy, and is served");
                    }
                }
            }
            told = self.tell(&told);
            self.followed.send_replace(count);
        }
    }

    /// Waits until the tables have seen every change to the plugins so far.
    pub async fn caught_up(&self) {
        let count = *self.plugins.changes().borrow();
        let _ = self.followed.subscribe().wait_for(|followed| *followed >= count).await;
    }

    /// Call with `changing` held.
    async fn record(&self, placed: Placed) {
        self.log.write(Wait::Durable, |batch| batch.place(&placed.name, placed.placement().as_ref())).await;
        self.tables.write().insert(placed.name.clone(), Arc::new(placed));
    }

    /// What the config and the plugin folder ask for instead of a table's placement, or why that cannot be known.
    pub fn pending(&self, table: &Placed) -> Option<Result<Layout>> {
        let wanted = match self.configured.get(&table.name) {
            Some(configured) => wanted_layout(configured, &self.plugins),
            None if table.name == OTHERS => Ok(self.first_shard.clone()),
            None => Ok(self.others.layout.clone()),
        };
        (table.waiting.is_none() && wanted.as_ref() != Ok(&table.layout)).then_some(wanted)
    }

    pub fn list(&self) -> Vec<Arc<Placed>> {
        let others = self.pending(&self.others).is_some().then_some(&self.others);
        others.into_iter().chain(self.tables.read().values()).cloned().collect()
    }

    /// The shard of the tables that the config does not name.
    pub fn home(&self) -> &ShardId {
        &self.others.layout.shards()[0]
    }

    /// The first sharded or replicated table that passes `test`, which also gets its name without a schema.
    pub fn find_distributed(&self, test: impl Fn(&Placed, &str) -> bool) -> Option<Arc<Placed>> {
        let passes = |table: &&Arc<Placed>| {
            table.is_distributed() && test(table, table.name.rsplit('.').next().unwrap_or_default())
        };
        self.tables.read().values().find(passes).cloned()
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
            None => Ok(self.others.clone()),
        }
    }

    /// Pins a table that the config does not name, so that naming it later strands no row.
    pub(super) async fn note_write(&self, name: &TableName) {
        let name = record_name(name);
        if self.tables.read().contains_key(&name) {
            return;
        }
        let _changing = self.changing.lock().await;
        self.record(Placed::without_strategy(&name, self.others.layout.clone())).await;
    }

    /// Records the types of a key's columns. Each kind is set once, and `case_blind` is never taken back.
    pub(super) async fn note_key_types(&self, table: &Arc<Placed>, seen: PerColumn<KeyType>) -> Result<()> {
        let _changing = self.changing.lock().await;
        if !self.tables.read().get(&table.name).is_some_and(|current| Arc::ptr_eq(current, table)) {
            return Err(Code::Conflict.error(format!("table `{}` has just been dropped", table.name)));
        }
        let merge =
            |(known, seen): (&KeyType, &KeyType)| KeyType { case_blind: known.case_blind || seen.case_blind, ..*known };
        let known = table.key_types();
        let key_type = Some(known.as_ref().unwrap_or(&seen).iter().zip(seen.iter()).map(merge).collect());
        if key_type != known {
            let placement = Placement { layout: table.layout.clone(), key_type };
            self.log.write(Wait::Durable, |batch| batch.place(&table.name, Some(&placement))).await;
            *table.key_types.lock() = placement.key_type;
        }
        Ok(())
    }

    /// A table that exists on none of its shards has no rows to strand, so its pending change applies.
    pub async fn note_dropped(&self, name: &TableName) -> Result<()> {
        let name = record_name(name);
        let _changing = self.changing.lock().await;
        let Some(table) = self.configured.get(&name) else {
            self.log.write(Wait::Durable, |batch| batch.place(&name, None)).await;
            self.tables.write().remove(&name);
            return Ok(());
        };
        let placed = Placed::fresh(&name, table, &self.plugins).await;
        self.record(placed.map_err(|error| error.context(format!("the config of table `{name}`")))?).await;
        // Its plugin may have arrived while it was not yet waiting.
        self.plugins.announce();
        Ok(())
    }
}

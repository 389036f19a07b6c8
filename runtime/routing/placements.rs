//! Where each table's rows are. The log's record decides, and the config only proposes: a change
//! is held as pending, since applying it without moving rows would strand them.

use crate::config::{self, Config};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::log::{KeyType, Layout, Log, Placement, Wait};
use crate::plugins::{Plugins, Strategy};
use crate::sql::TableName;
use crate::value::KeyKind;
use anyhow::Context;
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Stands for every table that has no placement of its own.
const OTHERS: &str = "*";

pub struct Placed {
    pub name: String,
    pub layout: Layout,
    /// What the config asks for instead, or why that cannot be known.
    pub pending: Option<Result<Layout>>,
    pub(super) strategy: Option<Strategy>,
    key_type: Mutex<Option<KeyType>>,
}

impl Placed {
    pub fn key(&self) -> Option<&str> {
        match &self.layout {
            Layout::Sharded { key, .. } => Some(key),
            _ => None,
        }
    }

    pub fn key_type(&self) -> Option<KeyType> {
        *self.key_type.lock()
    }

    pub(super) fn key_kind(&self) -> Option<KeyKind> {
        self.key_type().map(|key_type| key_type.kind)
    }

    /// It is sharded or replicated.
    pub fn is_distributed(&self) -> bool {
        !matches!(self.layout, Layout::Single { .. })
    }
}

pub struct Placements {
    log: Arc<Log>,
    plugins: Arc<Plugins>,
    wanted: BTreeMap<String, Result<Layout>>,
    others: Arc<Placed>,
    tables: RwLock<BTreeMap<String, Arc<Placed>>>,
    /// Held from reading a placement until its change is in the log.
    changing: tokio::sync::Mutex<()>,
}

/// The layout that a table's config asks for.
pub fn wanted_layout(table: &config::Table, plugins: &Plugins) -> Result<Layout> {
    Ok(match table {
        config::Table::Replicated { shards } => Layout::Replicated { shards: shards.clone() },
        config::Table::Sharded { key, strategy, params, shards } => Layout::Sharded {
            key: key.clone(),
            strategy: strategy.clone(),
            digest: plugins.current(strategy)?,
            params: params.clone(),
            shards: shards.clone(),
        },
    })
}

fn single(shard: &ShardId) -> Layout {
    Layout::Single { shards: [shard.clone()] }
}

/// `public.t` and `main.t` are plain `t`.
pub fn record_name(name: &TableName) -> String {
    let parts: Vec<_> = name.0.iter().map(|(part, _)| part.to_lowercase()).collect();
    match parts.as_slice() {
        [schema, table] if schema == "public" || schema == "main" => table.clone(),
        _ => parts.join("."),
    }
}

async fn serve(name: &str, placement: Placement, wanted: Result<Layout>, plugins: &Plugins) -> Result<Arc<Placed>> {
    let Placement { layout, key_type } = placement;
    let strategy = match &layout {
        Layout::Sharded { strategy, digest, params, shards, .. } => {
            Some(plugins.strategy(strategy, digest.as_ref(), shards, params).await?)
        }
        _ => None,
    };
    let pending = (wanted.as_ref() != Ok(&layout)).then_some(wanted);
    if pending.is_some() {
        tracing::warn!("table `{name}` keeps its recorded placement; the change in its config or plugin is pending");
    }
    Ok(Arc::new(Placed { name: name.into(), layout, pending, strategy, key_type: key_type.into() }))
}

impl Placements {
    /// Records the placements of the configured tables that have none.
    pub async fn load(config: &Config, log: Arc<Log>, plugins: Arc<Plugins>) -> anyhow::Result<Self> {
        let wanted = config
            .tables
            .iter()
            .map(|(name, table)| (record_name(&TableName::unquoted(name)), wanted_layout(table, &plugins)));
        let mut wanted: BTreeMap<_, _> = wanted.collect();
        wanted.insert(OTHERS.into(), Ok(single(&config.shards[0].id)));

        let mut recorded = log.placements().await?;
        let mut new = Vec::new();
        for (name, layout) in &wanted {
            if !recorded.contains_key(name) {
                let layout = layout.clone().with_context(|| format!("table `{name}`"))?;
                new.push((name, Placement { layout, key_type: None }));
            }
        }
        recorded.extend(new.iter().map(|(name, placement)| ((*name).clone(), placement.clone())));

        let mut tables = BTreeMap::new();
        for (name, placement) in &recorded {
            let is_missing = |id: &&ShardId| config.shards.iter().all(|shard| shard.id != **id);
            if let Some(missing) = placement.layout.shards().iter().find(is_missing) {
                let whose = if name == OTHERS {
                    "the tables that the config does not name".into()
                } else {
                    format!("table `{name}`")
                };
                anyhow::bail!("shard `{missing}` is not in the config, but holds rows of {whose}; put it back");
            }
            let wanted = wanted.get(name).cloned().unwrap_or_else(|| Ok(recorded[OTHERS].layout.clone()));
            let placed =
                serve(name, placement.clone(), wanted, &plugins).await.with_context(|| format!("table `{name}`"))?;
            tables.insert(name.clone(), placed);
        }

        let layouts = recorded.values().map(|placement| &placement.layout).chain(wanted.values().flatten());
        let digests = layouts
            .filter_map(|layout| if let Layout::Sharded { digest, .. } = layout { digest.as_ref() } else { None });
        plugins.keep_only(digests).context("cannot keep a copy of the strategies in use")?;
        log.write(Wait::Durable, |batch| new.iter().for_each(|(name, placement)| batch.place(name, Some(placement))))
            .await;

        let others = tables.remove(OTHERS).context("the default placement is missing")?;
        Ok(Self { log, plugins, wanted, others, tables: tables.into(), changing: tokio::sync::Mutex::default() })
    }

    pub fn list(&self) -> Vec<Arc<Placed>> {
        let others = self.others.pending.is_some().then_some(&self.others);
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
        let placement = Placement { layout: self.others.layout.clone(), key_type: None };
        self.log.write(Wait::Durable, |batch| batch.place(&name, Some(&placement))).await;
        let placed = Placed {
            name: name.clone(),
            layout: placement.layout,
            pending: None,
            strategy: None,
            key_type: None.into(),
        };
        self.tables.write().insert(name, Arc::new(placed));
    }

    /// Records a key's type. Its kind is set once, and `case_blind` is never taken back.
    pub(super) async fn note_key_type(&self, table: &Arc<Placed>, seen: KeyType) -> Result<()> {
        let _changing = self.changing.lock().await;
        if !self.tables.read().get(&table.name).is_some_and(|current| Arc::ptr_eq(current, table)) {
            return Err(Code::Conflict.error(format!("table `{}` has just been dropped", table.name)));
        }
        let key_type = Some(
            table.key_type().map_or(seen, |known| KeyType { case_blind: known.case_blind || seen.case_blind, ..known }),
        );
        if key_type != table.key_type() {
            let placement = Placement { layout: table.layout.clone(), key_type };
            self.log.write(Wait::Durable, |batch| batch.place(&table.name, Some(&placement))).await;
            *table.key_type.lock() = key_type;
        }
        Ok(())
    }

    /// A table that exists on none of its shards has no rows to strand, so its pending change applies.
    pub async fn note_dropped(&self, name: &TableName) -> Result<()> {
        let name = record_name(name);
        let _changing = self.changing.lock().await;
        let Some(wanted) = self.wanted.get(&name).filter(|_| name != OTHERS) else {
            self.log.write(Wait::Durable, |batch| batch.place(&name, None)).await;
            self.tables.write().remove(&name);
            return Ok(());
        };
        let in_table = |error: Error| error.context(format!("the config of table `{name}`"));
        let placement = Placement { layout: wanted.clone().map_err(in_table)?, key_type: None };
        let placed = serve(&name, placement.clone(), wanted.clone(), &self.plugins).await.map_err(in_table)?;
        self.log.write(Wait::Durable, |batch| batch.place(&name, Some(&placement))).await;
        self.tables.write().insert(name, placed);
        Ok(())
    }
}

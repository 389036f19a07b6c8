//! One table's placement, ready to route.

use super::rule::Rule;
use super::table_state::TableState;
use crate::config;
use crate::error::{Code, Error, Result};
use crate::ids::{ShardId, VersionId};
use crate::log::{KeyType, Layout, Moving, Placement};
use crate::plugins::{Plugins, Version};
use crate::shards::Shards;
use crate::sql::TableName;
use crate::value::{KeyKind, PerColumn};
use parking_lot::Mutex;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

pub struct Placed {
    pub name: String,
    /// During a rebalancing, this layout has both the old shards and the new.
    pub layout: Layout,
    /// The layout as the log has it. It differs from `layout` only during a rebalancing.
    pub recorded: Layout,
    pub moving: Option<Moving>,
    /// Why its strategy cannot be used yet. Until it can, nothing is recorded and no row is placed.
    pub waiting: Option<Error>,
    /// The version that would not start, if that is why it waits.
    tried: Option<VersionId>,
    pub state: Arc<TableState>,
    pub(in crate::routing) rule: Option<Rule>,
    pub(in crate::routing) key_types: Mutex<Option<PerColumn<KeyType>>>,
}

fn layout_of(table: &config::Table, version: Option<&Version>) -> Layout {
    match table.clone() {
        config::Table::Replicated { shards } => Layout::Replicated { shards },
        config::Table::Single { shard } => Layout::Single { shards: [shard] },
        config::Table::Sharded { key, strategy, params, shards, sites } => {
            let pins = Default::default();
            let (digest, grants) = version.map(|version| version.id.clone()).map(|id| (id.digest, id.grants)).unzip();
            Layout::Sharded { key, strategy, digest, grants: grants.flatten(), params, shards, sites, pins }
        }
    }
}

/// The plugin from the folder that a table's config names, if it names one.
fn wanted_version(table: &config::Table, plugins: &Plugins) -> Result<Option<Arc<Version>>> {
    match table {
        config::Table::Sharded { strategy, .. } if !Plugins::is_built_in_strategy(strategy) => {
            plugins.active(strategy).map(Some)
        }
        _ => Ok(None),
    }
}

/// The layout that a table's config asks for, with the plugins as they are now.
pub fn wanted_layout(table: &config::Table, plugins: &Plugins) -> Result<Layout> {
    Ok(layout_of(table, wanted_version(table, plugins)?.as_deref()))
}

/// Gives a layout from the config the pins that it should keep. A table keeps its own, and one that joins others takes theirs.
/// A pin goes when its shard leaves the table.
pub(super) fn with_pins(wanted: Layout, own: Option<&Layout>, others: &BTreeMap<String, Arc<Placed>>) -> Layout {
    let is_alike = |layout: &Layout| layout.unpinned().has_same_rule(&wanted);
    let own = own.filter(|own| own.key() == wanted.key() && (own.pins().is_some() || is_alike(own)));
    let mut pinned = others.values().map(|other| &other.recorded).filter(|other| other.pins().is_some());
    let Some((source, pins)) =
        own.or_else(|| pinned.find(|other| is_alike(other))).and_then(|one| Some((one, one.pins()?)))
    else {
        return wanted;
    };
    let mut keys = pins.keys.clone();
    keys.retain(|_, pin| {
        (own.is_none() || !pin.is_left_over)
            && (wanted.shards().contains(&pin.shard) || pins.extra_shards.contains(&pin.shard))
    });
    wanted.pinned(keys, |shard| source.site(shard).cloned())
}

impl Placed {
    pub(in crate::routing) fn without_strategy(name: &str, layout: Layout) -> Self {
        let ((state, key_types), recorded) = (Default::default(), layout.clone());
        Self {
            name: name.into(),
            layout,
            recorded,
            moving: None,
            waiting: None,
            tried: None,
            state,
            rule: None,
            key_types,
        }
    }

    /// A placement that is being rebalanced needs the shards. `before` is the one that it takes over from.
    pub async fn recorded(
        name: &str,
        placement: Placement,
        means: (&Plugins, Option<&Shards>),
        before: Option<&Self>,
    ) -> Result<Self> {
        let rule = Rule::start((name, &placement), means, before.and_then(Self::rule)).await?;
        let Placement { layout: recorded, key_type, moving } = placement;
        let layout = moving.as_ref().map_or_else(|| recorded.clone(), |moving| moving.to.widened(&recorded));
        let state = before.map(|before| before.state.clone()).unwrap_or_default();
        Ok(Self { rule, recorded, moving, state, key_types: key_type.into(), ..Self::without_strategy(name, layout) })
    }

    /// Places a table that has no rows yet. The table waits if its plugin is missing or will not start, since that can
    /// be mended while the server runs.
    pub async fn fresh(
        name: &str,
        table: &config::Table,
        plugins: &Plugins,
        others: &BTreeMap<String, Arc<Self>>,
    ) -> Result<Self> {
        let waiting =
            |cause, tried| Self { waiting: Some(cause), tried, ..Self::without_strategy(name, layout_of(table, None)) };
        // Holding the version keeps its copy on disk, even if its file is replaced this moment.
        let version = match wanted_version(table, plugins) {
            Ok(version) => version,
            Err(cause) => return Ok(waiting(cause, None)),
        };
        let layout = with_pins(layout_of(table, version.as_deref()), None, others);
        let placement = Placement { layout, key_type: None, moving: None };
        match (Self::recorded(name, placement, (plugins, None), None).await, version) {
            (Err(cause), Some(version)) => Ok(waiting(cause, Some(version.id.clone()))),
            (placed, _) => placed,
        }
    }

    /// Says whether the table is waiting, and its plugin has changed since the last try.
    pub(in crate::routing) fn may_stop_waiting(&self, table: &config::Table, plugins: &Plugins) -> bool {
        self.waiting.as_ref().is_some_and(|cause| match wanted_version(table, plugins) {
            Ok(version) => version.map(|version| version.id.clone()) != self.tried,
            Err(now) => now != *cause,
        })
    }

    pub(in crate::routing) fn retire(&self) {
        self.state.is_over.store(true, Ordering::SeqCst);
    }

    pub(in crate::routing) fn is_current(&self) -> bool {
        !self.state.is_over.load(Ordering::SeqCst)
    }

    pub fn check_current(&self) -> Result<()> {
        let dropped = || Code::Conflict.error(format!("table `{}` has just been dropped", self.name));
        if self.is_current() { Ok(()) } else { Err(dropped()) }
    }

    /// The name of its strategy.
    pub fn plugin(&self) -> Option<&str> {
        match &self.layout {
            Layout::Sharded { strategy, .. } => Some(strategy),
            _ => None,
        }
    }

    /// What the log should have for it.
    pub fn placement(&self) -> Option<Placement> {
        self.waiting.is_none().then(|| Placement {
            layout: self.recorded.clone(),
            key_type: self.key_types(),
            moving: self.moving.clone(),
        })
    }

    /// Takes over what another node has learnt of its key. Says `false` if the record is of another placement.
    pub(in crate::routing) fn learn_from(&self, Placement { layout, key_type, moving }: &Placement) -> bool {
        let kinds =
            |types: &Option<PerColumn<KeyType>>| Some(Vec::from_iter(types.as_ref()?.iter().map(|one| one.kind)));
        let mut known = self.key_types.lock();
        let is_same = self.waiting.is_none()
            && self.recorded == *layout
            && self.moving == *moving
            && (known.is_none() || kinds(&known) == kinds(key_type));
        if is_same {
            known.clone_from(key_type);
        }
        is_same
    }

    /// Says whether the table's rows or placement are changing, in which case the log may be ahead of this copy.
    pub fn is_frozen(&self) -> bool {
        self.state.is_frozen()
    }

    pub fn check_at_rest(&self) -> Result<()> {
        let moving =
            || Code::WrongState.error(format!("`{}` is being rebalanced; let that finish, or cancel it", self.name));
        if self.moving.is_none() { Ok(()) } else { Err(moving()) }
    }

    pub(in crate::routing) fn check_ready(&self) -> Result<()> {
        let unavailable = |cause| {
            Code::PluginUnavailable.error(format!("table `{}` is waiting for its strategy: {cause}", self.name))
        };
        self.waiting.as_ref().map_or(Ok(()), |cause| Err(unavailable(cause)))
    }

    pub fn rule(&self) -> Option<&Rule> {
        self.rule.as_ref()
    }

    /// The columns of its shard key, or none if it is not sharded.
    pub fn key(&self) -> &[String] {
        self.layout.key()
    }

    pub fn is_sharded(&self) -> bool {
        !self.key().is_empty()
    }

    /// Says whether its rows are split over more than one shard.
    pub fn is_spread(&self) -> bool {
        self.is_sharded() && self.layout.shards().len() > 1
    }

    pub fn has_copies(&self) -> bool {
        matches!(&self.layout, Layout::Replicated { shards } if shards.len() > 1)
    }

    /// Says whether the table is sharded or replicated.
    pub fn is_distributed(&self) -> bool {
        !matches!(self.layout, Layout::Single { .. })
    }

    pub fn key_types(&self) -> Option<PerColumn<KeyType>> {
        self.key_types.lock().clone()
    }

    /// What the table is called on a shard. `written` is how the client spelt it.
    pub fn name_on<'a>(&self, shard: &ShardId, written: &'a TableName) -> Cow<'a, TableName> {
        self.layout
            .site(shard)
            .map_or(Cow::Borrowed(written), |site| Cow::Owned(written.renamed(|name| site.name_of(name))))
    }

    /// Each shard in table mode, with the table's name there, without a schema.
    pub(in crate::routing) fn parts(&self) -> impl Iterator<Item = (&ShardId, String)> {
        let bare = self.name.rsplit('.').next().unwrap_or_default();
        self.layout.shards().iter().filter_map(|shard| Some((shard, self.layout.site(shard)?.name_of(bare))))
    }

    /// Whether all keys that the databases call equal are on one shard.
    pub(in crate::routing) fn keeps_equal_keys_together(&self) -> bool {
        let (Some(types), Some(strategy)) = (self.key_types(), &self.rule) else { return false };
        types.iter().all(|one| strategy.keeps_together(*one))
    }

    /// Says whether two rows that a unique index over these columns calls equal could be sent to different shards.
    pub(in crate::routing) fn may_split_rivals(&self, index: &[String]) -> bool {
        self.layout.shards().len() > 1
            && !self.keeps_equal_keys_together()
            && self.key().iter().all(|key| index.contains(key))
    }

    /// Whether a key leads to the same shard in both tables.
    pub(in crate::routing) fn is_colocated_with(&self, other: &Self) -> bool {
        let moves_alike = match (&self.moving, &other.moving) {
            (Some(ours), Some(theirs)) => {
                ours.to.has_same_rule(&theirs.to) && (&ours.watermark, &ours.back) == (&theirs.watermark, &theirs.back)
            }
            (ours, theirs) => {
                ours.iter().all(|ours| ours.to == self.recorded)
                    && theirs.iter().all(|theirs| theirs.to == other.recorded)
            }
        };
        let kinds = |table: &Self| table.key_types().map(|types| Vec::from_iter(types.iter().map(|one| one.kind)));
        self.keeps_equal_keys_together()
            && other.keeps_equal_keys_together()
            && moves_alike
            && self.recorded.has_same_rule(&other.recorded)
            && kinds(self) == kinds(other)
    }

    /// The kind of a column, if it is a part of the shard key.
    pub(in crate::routing) fn key_kind(&self, column: &str) -> Option<KeyKind> {
        let position = self.key().iter().position(|key| key == column)?;
        Some(self.key_types.lock().as_ref()?.get(position)?.kind)
    }
}

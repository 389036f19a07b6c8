//! A `[tables.NAME]` section.

use super::shard::{self, Profile, Site};
use crate::ids::{self, ShardId};
use crate::value::PerColumn;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use std::collections::BTreeMap;

const MAX_KEY_COLUMNS: usize = 8;
/// PostgreSQL would cut a longer name short.
pub const MAX_NAME_BYTES: usize = 63;

#[derive(Clone)]
pub enum Table {
    Sharded {
        key: PerColumn<String>,
        strategy: String,
        params: Json,
        shards: Vec<ShardId>,
        /// Where each shard in table mode keeps its tables.
        sites: BTreeMap<ShardId, Site>,
    },
    /// Each database has one copy, however many shards it holds.
    Replicated {
        shards: Vec<ShardId>,
    },
    Single {
        shard: ShardId,
    },
}

/// The columns of a table whose rows are versions. A version is valid from `from`, and no longer at `to`.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Temporal {
    pub from: String,
    pub to: String,
    /// What the versions of one thing have in common.
    pub entity: Option<PerColumn<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    placement: Option<String>,
    #[serde(default)]
    unique: Vec<PerColumn<String>>,
    key: Option<PerColumn<String>>,
    strategy: Option<String>,
    params: Option<toml::Table>,
    shards: Option<Vec<ShardId>>,
    #[serde(default)]
    replicated: bool,
    group: Option<String>,
    temporal: Option<Temporal>,
}

/// A `[placements.NAME]` section, which several tables share.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NamedPlacement {
    /// The key of the tables that name none.
    key: Option<PerColumn<String>>,
    strategy: String,
    params: Option<toml::Table>,
    shards: Option<Vec<ShardId>>,
    group: Option<String>,
}

/// All that a table's section says.
pub(super) struct Checked {
    pub table: Table,
    pub temporal: Option<Temporal>,
    pub unique: Vec<Vec<String>>,
}

pub(super) fn to_json(value: toml::Value) -> Result<Json, String> {
    use toml::Value::*;
    Ok(match value {
        String(text) => text.into(),
        Integer(number) => number.into(),
        Float(number) => serde_json::Number::from_f64(number).ok_or("a value cannot be inf or nan")?.into(),
        Boolean(flag) => flag.into(),
        Datetime(time) => time.to_string().into(),
        Array(items) => items.into_iter().map(to_json).collect::<Result<_, _>>()?,
        Table(table) => {
            let entries = table.into_iter().map(|(name, item)| to_json(item).map(|item| (name, item)));
            Json::Object(entries.collect::<Result<_, _>>()?)
        }
    })
}

pub(super) fn check_shards<'a>(
    listed: Option<Vec<ShardId>>,
    group: Option<&str>,
    all: &'a [Profile],
) -> Result<Vec<&'a Profile>, String> {
    let group = group.or_else(|| listed.as_ref()?.first()?.group());
    let members = shard::members(group, all)?;
    let Some(listed) = &listed else { return Ok(members) };
    let mut shards = Vec::<&Profile>::new();
    for id in listed {
        let id = shard::within(group, id)?;
        let Some(shard) = members.iter().find(|shard| shard.id == id) else {
            let known = ids::list(members.iter().map(|shard| &shard.id));
            let place = if members.len() < all.len() { " in its group" } else { "" };
            return Err(format!("there is no shard `{id}`{place}; the shards are: {known}"));
        };
        if shards.iter().any(|earlier| earlier.id == id) {
            return Err(format!("`shards` names `{id}` twice"));
        }
        shards.push(shard);
    }
    if shards.is_empty() { Err("`shards` is empty".into()) } else { Ok(shards) }
}

pub(super) fn databases_of(shards: &[&Profile]) -> Vec<ShardId> {
    let mut databases = Vec::new();
    for Profile { database, .. } in shards {
        if !databases.contains(database) {
            databases.push(database.clone());
        }
    }
    databases
}

/// No two shards' rows may end up in one table.
pub(super) fn check_sites(tables: &BTreeMap<String, Table>) -> Result<(), String> {
    let mut taken = BTreeMap::new();
    for (table, layout) in tables {
        let Table::Sharded { sites, .. } = layout else { continue };
        let (schema, bare) = table.split_at(table.rfind('.').map_or(0, |dot| dot + 1));
        for (shard, site) in sites {
            let (name, owner) = (site.name_of(bare), format!("table `{table}` on shard `{shard}`"));
            if name.len() > MAX_NAME_BYTES || name.starts_with("shardwright_") {
                return Err(format!("{owner} would be `{name}`, which is reserved or over {MAX_NAME_BYTES} bytes"));
            }
            let name = format!("{schema}{name}");
            let configured = tables.contains_key(&name).then(|| format!("table `{name}`"));
            if let Some(other) = configured.or(taken.insert((&site.database, name.clone()), owner.clone())) {
                return Err(format!("{owner} would be `{name}`, and so is {other}; change a `table_pattern`"));
            }
        }
    }
    Ok(())
}

impl Temporal {
    fn check(self, key: &[String]) -> Result<Self, String> {
        let (from, to) = (self.from.to_lowercase(), self.to.to_lowercase());
        let entity: Option<PerColumn<_>> = self.entity.map(|all| all.iter().map(|name| name.to_lowercase()).collect());
        if from == to || entity.as_ref().is_some_and(|all| all.is_empty() || all.contains(&from) || all.contains(&to)) {
            return Err("`from`, `to` and `entity` in `temporal` must name different columns".into());
        }
        if key.contains(&to) {
            return Err(format!("`{to}` cannot be in the `key`: it is NULL until a version ends"));
        }
        Ok(Self { from, to, entity })
    }
}

impl Section {
    fn take_placement(&mut self, named: &BTreeMap<String, NamedPlacement>) -> Result<(), String> {
        let Some(name) = &self.placement else { return Ok(()) };
        let Some(NamedPlacement { key, strategy, params, shards, group }) = named.get(name).cloned() else {
            return Err(format!("there is no section [placements.{name}]"));
        };
        if self.strategy.is_some()
            || self.params.is_some()
            || self.shards.is_some()
            || self.group.is_some()
            || self.replicated
        {
            return Err(
                "beside `placement`, it takes no `strategy`, `params`, `shards`, `group` or `replicated`".into()
            );
        }
        (self.key, self.strategy) = (self.key.take().or(key), Some(strategy));
        (self.params, self.shards, self.group) = (params, shards, group);
        Ok(())
    }

    fn take_unique(&mut self) -> Result<Vec<Vec<String>>, String> {
        let mut all = Vec::<Vec<String>>::new();
        for columns in std::mem::take(&mut self.unique) {
            let columns = Vec::from_iter(columns.iter().map(|column| column.to_lowercase()));
            let distinct = std::collections::BTreeSet::from_iter(columns.iter().filter(|column| !column.is_empty()));
            if distinct.len() != columns.len() || !(1..=MAX_KEY_COLUMNS).contains(&columns.len()) {
                return Err(format!("each entry of `unique` names from 1 to {MAX_KEY_COLUMNS} different columns"));
            }
            if all.contains(&columns) {
                return Err(format!("`unique` names ({}) twice", columns.join(", ")));
            }
            all.push(columns);
        }
        if !all.is_empty() && self.key.is_none() {
            return Err("only a sharded table takes `unique`; in any other, the database's own index is enough".into());
        }
        Ok(all)
    }

    pub(super) fn check(
        mut self,
        name: &str,
        all: &[Profile],
        named: &BTreeMap<String, NamedPlacement>,
    ) -> Result<Checked, String> {
        self.take_placement(named)?;
        let key: Vec<_> = self.key.iter().flat_map(|key| key.iter()).map(|column| column.to_lowercase()).collect();
        let (temporal, unique) =
            (self.temporal.take().map(|temporal| temporal.check(&key)).transpose()?, self.take_unique()?);
        Ok(Checked { table: self.layout(name, temporal.is_some(), all)?, temporal, unique })
    }

    fn layout(self, name: &str, is_temporal: bool, all: &[Profile]) -> Result<Table, String> {
        if name.is_empty() || name == "*" || name.len() > 200 || name.contains('\0') {
            return Err("this is not a table name".into());
        }
        if name.to_lowercase().starts_with("shardwright_") {
            return Err("names that start with `shardwright_` are reserved".into());
        }
        let may_be_single = self.shards.is_none() && (is_temporal || self.group.is_some());
        let shards = check_shards(self.shards, self.group.as_deref(), all)?;
        match (self.replicated, self.key, self.strategy, self.params) {
            (true, None, None, None) => Ok(Table::Replicated { shards: databases_of(&shards) }),
            (false, None, None, None) if may_be_single => Ok(Table::Single { shard: shards[0].database.clone() }),
            (true, ..) => Err("a replicated table takes no `key`, `strategy` or `params`".into()),
            (false, Some(key), Some(strategy), params) if !key.is_empty() && !key.contains(&String::new()) => {
                let key: PerColumn<_> = key.iter().map(|column| column.to_lowercase()).collect();
                if key.len() > MAX_KEY_COLUMNS {
                    return Err(format!("a `key` has at most {MAX_KEY_COLUMNS} columns"));
                }
                if let Some(twice) = (1..key.len()).find(|index| key[..*index].contains(&key[*index])) {
                    return Err(format!("`key` names `{}` twice", key[twice]));
                }
                let sites = shards.iter().filter_map(|shard| Some((shard.id.clone(), shard.site()?))).collect();
                let shards = shards.iter().map(|shard| shard.id.clone()).collect();
                Ok(Table::Sharded { key, strategy, params: to_json(params.unwrap_or_default().into())?, shards, sites })
            }
            (false, ..) => Err("it needs a `key` and a `strategy`, or `replicated = true`".into()),
        }
    }
}

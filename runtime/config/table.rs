//! A `[tables.NAME]` section.

use crate::ids::{self, ShardId};
use crate::value::PerColumn;
use serde::Deserialize;
use serde_json::Value as Json;

const MAX_KEY_COLUMNS: usize = 8;

#[derive(Clone)]
pub enum Table {
    Sharded { key: PerColumn<String>, strategy: String, params: Json, shards: Vec<ShardId> },
    Replicated { shards: Vec<ShardId> },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    key: Option<PerColumn<String>>,
    strategy: Option<String>,
    params: Option<toml::Table>,
    shards: Option<Vec<ShardId>>,
    #[serde(default)]
    replicated: bool,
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

pub(super) fn check_shards(listed: Option<Vec<ShardId>>, all: &[ShardId]) -> Result<Vec<ShardId>, String> {
    let shards = listed.unwrap_or_else(|| all.to_vec());
    if shards.is_empty() {
        return Err("`shards` is empty".into());
    }
    for (index, shard) in shards.iter().enumerate() {
        if !all.contains(shard) {
            return Err(format!("there is no shard `{shard}`; the shards are: {}", ids::list(all)));
        }
        if shards[..index].contains(shard) {
            return Err(format!("`shards` names `{shard}` twice"));
        }
    }
    Ok(shards)
}

impl Section {
    pub(super) fn check(self, name: &str, all: &[ShardId]) -> Result<Table, String> {
        if name.is_empty() || name == "*" || name.len() > 200 || name.contains('\0') {
            return Err("this is not a table name".into());
        }
        if name.to_lowercase().starts_with("shardwright_") {
            return Err("names that start with `shardwright_` are reserved".into());
        }
        let shards = check_shards(self.shards, all)?;
        match (self.replicated, self.key, self.strategy, self.params) {
            (true, None, None, None) => Ok(Table::Replicated { shards }),
            (true, ..) => Err("a replicated table takes no `key`, `strategy` or `params`".into()),
            (false, Some(key), Some(strategy), params) if !key.is_empty() && !key.contains(&String::new()) => {
                let key: PerColumn<_> = key.iter().map(|column| column.to_lowercase()).collect();
                if key.len() > MAX_KEY_COLUMNS {
                    return Err(format!("a `key` has at most {MAX_KEY_COLUMNS} columns"));
                }
                if let Some(twice) = (1..key.len()).find(|index| key[..*index].contains(&key[*index])) {
                    return Err(format!("`key` names `{}` twice", key[twice]));
                }
                Ok(Table::Sharded { key, strategy, params: to_json(params.unwrap_or_default().into())?, shards })
            }
            (false, ..) => Err("it needs a `key` and a `strategy`, or `replicated = true`".into()),
        }
    }
}

//! The `[[shards]]` sections: each shard's database, group and tier.

use super::source::Source;
use super::{ShardUrl, count};
use crate::ids::{self, ShardId};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeSet;
use toml::Spanned;

const DEFAULT_GROUP: &str = "default";
const DEFAULT_PATTERN: &str = "{table}_{shard}";
const DEFAULT_CONNECTIONS: usize = 20;
const DEFAULT_PRIORITY: u32 = 100;

/// A shard that has a `url`.
pub struct Shard {
    pub id: ShardId,
    pub url: ShardUrl,
    pub max_connections: usize,
    /// Every shard in its database is read-only.
    pub is_read_only: bool,
}

/// A shard as tables and strategies know it. In table mode, several are in one database.
#[derive(Clone)]
pub struct Profile {
    pub id: ShardId,
    /// The shard whose `url` leads to its rows.
    pub database: ShardId,
    /// In table mode, the name of each of its tables, with `{table}` still to fill in.
    pub pattern: Option<String>,
    pub tier: Tier,
    pub priority: u32,
    pub read_only: bool,
}

/// Where a shard in table mode keeps its tables. This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Site {
    pub database: ShardId,
    pub pattern: String,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    #[default]
    Hot,
    Warm,
    Cold,
    Archive,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Database,
    Table,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    id: ShardId,
    url: Option<ShardUrl>,
    #[serde(default, deserialize_with = "some_count")]
    max_connections: Option<usize>,
    group: Option<String>,
    database: Option<ShardId>,
    mode: Option<Mode>,
    table_pattern: Option<String>,
    #[serde(default)]
    tier: Tier,
    priority: Option<u32>,
    read_only: Option<bool>,
}

fn some_count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    count(input).map(Some)
}

impl Site {
    /// What a table, index, trigger or constraint is called here.
    pub fn name_of(&self, name: &str) -> String {
        self.pattern.replace("{table}", &name.to_lowercase())
    }
}

impl Profile {
    pub fn site(&self) -> Option<Site> {
        self.pattern.clone().map(|pattern| Site { database: self.database.clone(), pattern })
    }
}

fn named(group: Option<&str>) -> Option<&str> {
    group.filter(|group| *group != DEFAULT_GROUP)
}

/// A shard as a section of `group` names it. It may leave the group out.
pub(super) fn within(group: Option<&str>, id: &ShardId) -> Result<ShardId, String> {
    match (named(group), id.group()) {
        (Some(group), None) => format!("{group}::{id}").parse().map_err(|error: crate::error::Error| error.message),
        (None, Some(DEFAULT_GROUP)) => id.local().parse().map_err(|error: crate::error::Error| error.message),
        _ => Ok(id.clone()),
    }
}

pub(super) fn members<'a>(group: Option<&str>, all: &'a [Profile]) -> Result<Vec<&'a Profile>, String> {
    let members: Vec<_> = all.iter().filter(|shard| shard.id.group() == named(group)).collect();
    if !members.is_empty() {
        return Ok(members);
    }
    let known: BTreeSet<_> = all.iter().map(|shard| shard.id.group().unwrap_or(DEFAULT_GROUP)).collect();
    let known = Vec::from_iter(known).join(", ");
    Err(match group {
        Some(group) => format!("there is no group `{group}`; the groups are: {known}"),
        None => format!("it needs a `group`, since every shard is in one: {known}"),
    })
}

fn filled_pattern(pattern: &str, id: &ShardId) -> Result<String, String> {
    let filled = pattern.to_lowercase().replace("{shard}", id.local());
    let filled = filled.replace("{group}", id.group().unwrap_or(DEFAULT_GROUP)).to_lowercase();
    match filled.split_once("{table}") {
        Some((before, after)) if filled != "{table}" && before.chars().chain(after.chars()).all(ids::is_label_char) => {
            Ok(filled)
        }
        _ => Err(format!(
            "`table_pattern` must have `{{table}}` once, beside `{{shard}}`, `{{group}}`, letters, digits, `_` or `-`, \
             as in \"{DEFAULT_PATTERN}\""
        )),
    }
}

impl Section {
    fn profile(&self) -> Result<Profile, String> {
        if self.group.as_ref().is_some_and(|group| !ids::is_label(group)) {
            return Err("a `group` has letters, digits, `_` or `-`".into());
        }
        let id = within(self.group.as_deref(), &self.id)?;
        if self.group.is_some() && id.group() != named(self.group.as_deref()) {
            return Err("its id names another group than `group` does".into());
        }
        let database = match (&self.url, &self.database, self.max_connections) {
            (Some(_), None, _) => id.clone(),
            (None, Some(database), None) => database.clone(),
            (None, Some(_), Some(_)) => return Err("`max_connections` belongs to the shard that has the url".into()),
            (None, None, _) => return Err("missing field `url`; or give `database`, to share another shard's".into()),
            (Some(_), Some(_), _) => return Err("it takes a `url` or a `database`, not both".into()),
        };
        let pattern = match (self.mode, self.table_pattern.is_some() || self.database.is_some()) {
            (Some(Mode::Database), true) => return Err("`database` and `table_pattern` are for table mode".into()),
            (Some(Mode::Database) | None, false) => None,
            _ => Some(filled_pattern(self.table_pattern.as_deref().unwrap_or(DEFAULT_PATTERN), &id)?),
        };
        if (self.tier, self.read_only) == (Tier::Archive, Some(false)) {
            return Err("an archive shard is always read-only; make it `cold` to write to it".into());
        }
        let read_only = self.read_only.unwrap_or(self.tier == Tier::Archive);
        let priority = self.priority.unwrap_or(DEFAULT_PRIORITY);
        Ok(Profile { id, database, pattern, tier: self.tier, priority, read_only })
    }
}

pub(super) fn check(sections: Vec<Spanned<Section>>, source: &Source) -> anyhow::Result<(Vec<Shard>, Vec<Profile>)> {
    let (mut shards, mut profiles, mut spans) = (Vec::<Shard>::new(), Vec::<Profile>::new(), Vec::new());
    for section in sections {
        let (span, section) = (section.span(), section.into_inner());
        let fail = |problem: String| source.error(span.clone(), problem);
        let profile = section.profile().map_err(|problem| fail(format!("shard `{}`: {problem}", section.id)))?;
        let id = profile.id.clone();
        if profiles.iter().any(|other| other.id == id) {
            return Err(fail(format!("there are two shards with the id `{id}`")));
        }
        if let Some(url) = section.url.map(|url| url.within(source.folder())) {
            if let Some(Shard { id: other, .. }) = shards.iter().find(|other| other.url == url) {
                return Err(fail(format!(
                    "shards `{other}` and `{id}` have the same url; for table mode, give `{id}` `database = \"{other}\"` in its place"
                )));
            }
            let max_connections = section.max_connections.unwrap_or(DEFAULT_CONNECTIONS);
            shards.push(Shard { id, url, max_connections, is_read_only: false });
        }
        profiles.push(profile);
        spans.push(span);
    }
    for (Profile { id, database, .. }, span) in profiles.iter_mut().zip(spans) {
        let has_url = |candidate: &ShardId| shards.iter().any(|shard| shard.id == *candidate);
        let found = [within(id.group(), database).ok(), Some(database.clone())].into_iter().flatten().find(has_url);
        *database = found.ok_or_else(|| {
            let known = ids::list(shards.iter().map(|shard| &shard.id));
            source.error(span, format!("shard `{id}`: `database` must name a shard that has a url: {known}"))
        })?;
    }
    for shard in &mut shards {
        shard.is_read_only = profiles.iter().all(|profile| profile.database != shard.id || profile.read_only);
    }
    Ok((shards, profiles))
}

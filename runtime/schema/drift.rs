//! Compares the schemas of two shards of one engine.

use crate::engine::Engine;
use crate::error::{Result, shorten};
use crate::ids::ShardId;
use crate::shards::{Query, Shard, TRIGGER_GUARD, text};
use std::collections::{BTreeMap, BTreeSet};

/// The definition of each part of a table, by the part's kind and name.
type Parts = BTreeMap<(String, String), String>;

pub struct Definitions {
    pub shard: ShardId,
    engine: Engine,
    /// The tables by their lower-case names. What belongs to no table is under the empty name.
    tables: BTreeMap<String, Parts>,
}

pub struct Difference {
    pub text: String,
    /// It can change what a statement gives or stores, and not just how long that takes.
    pub is_serious: bool,
}

impl Definitions {
    pub async fn read(shard: &Shard) -> Result<Self> {
        let query = Query::own(shard.engine, shard.engine.dialect().migrations.definitions, &[]);
        let mut tables = BTreeMap::<_, Parts>::new();
        for row in shard.connections.look_up(&query).await? {
            let mut definition = Vec::from_iter(text(&row, 3).split_whitespace()).join(" ");
            if definition.contains(TRIGGER_GUARD) {
                definition = definition.replacen(TRIGGER_GUARD, "", 1).trim_end_matches(" ; END IF").into();
            }
            let table = tables.entry(text(&row, 0).replace('"', "").to_lowercase()).or_default();
            table.insert((text(&row, 1).into(), text(&row, 2).into()), definition);
        }
        Ok(Self { shard: shard.id.clone(), engine: shard.engine, tables })
    }

    pub fn can_compare(&self, other: &Self, table: &str) -> bool {
        self.engine == other.engine && self.tables.contains_key(table) && other.tables.contains_key(table)
    }

    /// Compares one table, if both have it. With the empty name, it compares the functions, views and types that both have.
    pub fn differences(&self, other: &Self, table: &str) -> Vec<Difference> {
        let (Some(ours), Some(theirs), true) =
            (self.tables.get(table), other.tables.get(table), self.engine == other.engine)
        else {
            return Vec::new();
        };
        let (here, there, of) =
            (&self.shard, &other.shard, if table.is_empty() { String::new() } else { format!(" of `{table}`") });
        let describe = |part @ (kind, name): &(String, String)| {
            let how = match (ours.get(part), theirs.get(part)) {
                (Some(one), Some(other)) if one == other => return None,
                (Some(one), Some(other)) if one.len().max(other.len()) > 200 => {
                    format!("differs between `{here}` and `{there}`")
                }
                (Some(one), Some(other)) => format!("is `{one}` on `{here}` and `{other}` on `{there}`"),
                _ if table.is_empty() => return None,
                (Some(_), None) => format!("is on `{here}` and not on `{there}`"),
                (None, _) => format!("is on `{there}` and not on `{here}`"),
            };
            Some(Difference {
                text: format!("the {kind} `{}`{of} {how}", shorten(name, 100)),
                is_serious: kind != "index",
            })
        };
        BTreeSet::from_iter(ours.keys().chain(theirs.keys())).into_iter().filter_map(describe).collect()
    }
}

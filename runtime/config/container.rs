//! A `[containers."database/container"]` section.

use super::Profile;
use super::table::{self, Table};
use crate::ids::{Digest, ShardId};
use serde::Deserialize;

const PREFIX: &str = "shardwright_doc_";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    #[serde(default = "default_strategy")]
    strategy: String,
    params: Option<toml::Table>,
    shards: Option<Vec<ShardId>>,
    group: Option<String>,
}

fn default_strategy() -> String {
    "hash".into()
}

/// Gives the name of a container's table, which is a stored format. It fits every engine's 63 characters, and clients'
/// SQL cannot name it.
pub fn container_table(container: &str) -> String {
    let readable = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    let label: String = container.chars().take(30).map(readable).collect();
    format!("{PREFIX}{label}_{}", &Digest::of(container).as_ref()[..16])
}

/// For a container's table, the column by which rebalancing goes through it. Its key has no index.
pub fn container_order(table: &str) -> Option<&'static str> {
    table.starts_with(PREFIX).then_some("slot")
}

impl Section {
    pub(super) fn check(self, name: &str, all: &[Profile]) -> Result<Table, String> {
        let is_part =
            |part: &str| (1..=255).contains(&part.len()) && !part.contains(|c: char| c == '/' || c.is_control());
        if !name.split_once('/').is_some_and(|(database, container)| is_part(database) && is_part(container)) {
            return Err(r#"its name must be a database and a container, as in [containers."shop/orders"]"#.into());
        }
        Ok(Table::Sharded {
            key: ["partition_key".to_owned()].into_iter().collect(),
            strategy: self.strategy,
            params: table::to_json(self.params.unwrap_or_default().into())?,
            shards: table::databases_of(&table::check_shards(self.shards, self.group.as_deref(), all)?),
            sites: Default::default(),
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_container_keeps_its_table() {
        assert_eq!(super::container_table("shop/orders"), "shardwright_doc_shop_orders_644f7b8cf5aca6ae");
    }
}

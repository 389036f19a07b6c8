//! The checks of `check` that read the shards' indexes and definitions.

use crate::config::{self, Config};
use crate::error::{Code, Result};
use crate::routing::record_name;
use crate::schema::{Definitions, Difference};
use crate::shards::{Shard, Table};
use crate::sql::TableName;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Spells the line of a table's section that makes these lists of columns unique over all shards.
pub fn unique_line<'a>(lists: impl IntoIterator<Item = &'a Vec<String>>) -> String {
    let entry = |columns: &Vec<String>| match &columns[..] {
        [only] => toml::Value::from(only.as_str()),
        _ => toml::Value::from(columns.clone()),
    };
    format!("unique = {}", toml::Value::Array(lists.into_iter().map(entry).collect()))
}

/// What a sharded table's unique indexes hold to.
pub struct Uniqueness<'a> {
    key: &'a [String],
    declared: &'a [Vec<String>],
    /// The indexes that hold within each shard only, and that `unique` could or could not stand in for.
    plain: BTreeSet<Vec<String>>,
    others: BTreeSet<Vec<String>>,
    /// The declared lists of columns that a shard has no index for.
    unindexed: BTreeSet<&'a Vec<String>>,
    /// The triggers that may draw ids on a shard which can have no stripe of them.
    unstriped: BTreeSet<String>,
}

impl<'a> Uniqueness<'a> {
    pub fn new(key: &'a [String], declared: &'a [Vec<String>]) -> Self {
        let (plain, others, unindexed, unstriped) = Default::default();
        Self { key, declared, plain, others, unindexed, unstriped }
    }

    pub async fn look_at(&mut self, shard: &Shard, name: &TableName, table: &Table) -> Result<()> {
        if let Some(column) = self.declared.iter().flatten().find(|column| table.column(column).is_none()) {
            return Err(Code::PlacementConflict.error(format!("it has no column `{column}`, which is in its `unique`")));
        }
        let is_same = |one: &[String], other: &[String]| {
            one.len() == other.len() && one.iter().all(|column| other.contains(column))
        };
        let is_counted = table.columns.iter().any(|column| column.counts_on_null && !self.key.contains(&column.name));
        if is_counted && shard.engine.dialect().syntax.with_stripe.is_none() {
            let objects = shard.catalog.objects().await?;
            self.unstriped.extend(objects.trigger_that_fills(&table.name.to_lowercase()).map(Into::into));
        }
        let plain = shard.catalog.plain_unique(name).await?;
        self.unindexed
            .extend(self.declared.iter().filter(|columns| !plain.iter().any(|index| is_same(index, columns))));
        for index in table.unique.iter().filter(|index| table.may_repeat(index, self.key, self.declared)) {
            match plain.iter().find(|plain| is_same(plain, index)) {
                Some(plain) => self.plain.insert(plain.clone()),
                None => self.others.insert(
                    index
                        .iter()
                        .map(|name| if name.is_empty() { "an expression".into() } else { name.clone() })
                        .collect(),
                ),
            };
        }
        Ok(())
    }

    /// Gives each finding in short and as a warning.
    pub fn findings(&self, table: &str, is_spread: bool) -> Vec<(String, String)> {
        let line = unique_line(self.declared.iter().chain(&self.plain));
        let local = |columns: &Vec<String>, remedy: &str| {
            let columns = columns.join(", ");
            (
                format!("({columns}) is unique within each shard only{remedy}"),
                format!(
                    "two shards can hold the same ({columns}), since that unique index lacks the shard key{remedy}"
                ),
            )
        };
        let plain =
            self.plain.iter().map(|columns| local(columns, &format!(": give [tables.{table}] the line {line}")));
        let others =
            self.others.iter().map(|columns| local(columns, ", and `unique` takes no expression, prefix or WHERE"));
        let unindexed = self.unindexed.iter().map(|columns| {
            let finding = format!(
                "({}) has no unique index of its own, so checking a value may read the whole table",
                columns.join(", ")
            );
            (finding.clone(), finding)
        });
        let unstriped = self.unstriped.iter().map(|trigger| {
            let finding = format!(
                "two shards can draw the same id for the rows of the trigger `{trigger}`, unless it gives theirs"
            );
            (finding.clone(), finding)
        });
        plain.chain(others).chain(unstriped).filter(|_| is_spread).chain(unindexed).collect()
    }
}

/// Compares each shard with the first of its engine that has the same table, and gives what differs by subject.
pub async fn differences(config: &Config, reachable: &[Arc<Shard>]) -> Vec<(String, Vec<Difference>)> {
    let (mut all, mut found) = (Vec::new(), Vec::new());
    for shard in reachable
        .iter()
        .filter(|shard| reachable.iter().any(|other| other.engine == shard.engine && other.id != shard.id))
    {
        match Definitions::read(shard).await {
            Ok(definitions) => all.push(definitions),
            Err(error) => {
                let text = format!("it cannot be compared with the others: {error}");
                found.push((format!("schema of shard {}", shard.id), vec![Difference { text, is_serious: false }]));
            }
        }
    }
    let compare = |name: &str, among: Vec<&Definitions>| {
        let with_first = |(position, one): (usize, &&Definitions)| {
            among[..position]
                .iter()
                .find(|first| first.can_compare(one, name))
                .map(|first| first.differences(one, name))
                .unwrap_or_default()
        };
        Vec::from_iter(among.iter().enumerate().flat_map(with_first))
    };
    for (name, table) in &config.tables {
        let (config::Table::Sharded { shards, .. } | config::Table::Replicated { shards }) = table else { continue };
        let (name, among) =
            (record_name(&TableName::unquoted(name)), all.iter().filter(|one| shards.contains(&one.shard)));
        found.push((format!("schema of {name}"), compare(&name, among.collect())));
    }
    found.push(("other objects".into(), compare("", all.iter().collect())));
    found.retain(|(_, differences)| !differences.is_empty());
    found
}

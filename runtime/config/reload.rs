//! What differs between the config in use and its file, and which of that a running server can apply.

use super::Config;
use super::source::Source;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use toml::{Table, Value};

type Key = Vec<String>;

/// The values as written, with their variables replaced. Has no `Debug`, since secrets are among them.
pub(super) struct Written {
    path: PathBuf,
    values: BTreeMap<Key, Value>,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Changes {
    pub applied: Vec<String>,
    pub needs_restart: Vec<String>,
}

impl std::fmt::Display for Changes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let list = |keys: &[String]| if keys.is_empty() { "none".into() } else { keys.join(", ") };
        write!(f, "keys applied: {}; keys that need a restart: {}", list(&self.applied), list(&self.needs_restart))
    }
}

fn flatten(key: Key, value: Value, flat: &mut BTreeMap<Key, Value>) {
    let depth = if key.first().is_some_and(|section| section == "plugins") { 3 } else { 2 };
    match value {
        Value::Table(table) if key.len() < depth => {
            table.into_iter().for_each(|(name, value)| flatten([key.clone(), vec![name]].concat(), value, flat));
        }
        value => drop(flat.insert(key, value)),
    }
}

fn insert(table: &mut Table, key: &[String], value: Value) {
    match key {
        [last] => drop(table.insert(last.clone(), value)),
        [first, rest @ ..] => {
            if let Value::Table(inner) = table.entry(first).or_insert_with(|| Table::new().into()) {
                insert(inner, rest, value);
            }
        }
        [] => {}
    }
}

impl Written {
    pub(super) fn of(source: &Source) -> anyhow::Result<Self> {
        let mut values = BTreeMap::new();
        flatten(Key::new(), source.parse::<Table>(|_| true)?.into(), &mut values);
        Ok(Self { path: source.path().into(), values })
    }
}

impl Config {
    fn needs_restart(&self, new: &Self, key: &Key) -> bool {
        let shards = |config: &Self| config.written.values.get(&vec!["shards".to_owned()]).cloned();
        match Vec::from_iter(key.iter().map(String::as_str))[..] {
            ["server" | "log" | "shards" | "containers" | "limits" | "tracing", ..]
            | ["transactions", "breaker_timeout"]
            | ["events", "source" | "max_bytes"]
            | ["plugins", _, "stack_bytes" | "log_bytes_per_second"] => true,
            // A new table would be placed on the old shards for good.
            ["tables" | "placements", ..] => shards(self) != shards(new),
            ["tls", ..] => self.tls.is_some() != new.tls.is_some(),
            _ => false,
        }
    }

    /// Checks the whole file, and gives it with the present values of all that needs a restart.
    pub fn reload(&self) -> anyhow::Result<(Self, Changes)> {
        let source = Source::read(&self.written.path)?;
        let blank = source.with_values(&Table::new());
        let new = Self::check(source)?;
        let (old_values, new_values) = (&self.written.values, &new.written.values);
        let (mut changes, mut values) = (Changes::default(), Table::new());
        for key in BTreeSet::from_iter(old_values.keys().chain(new_values.keys())) {
            let (mut chosen, before) = (new_values.get(key), old_values.get(key));
            if chosen != before && self.needs_restart(&new, key) {
                changes.needs_restart.push(key.join("."));
                chosen = before;
            } else if chosen != before {
                changes.applied.push(key.join("."));
            }
            chosen.inspect(|value| insert(&mut values, key, (*value).clone()));
        }
        Ok((if changes.needs_restart.is_empty() { new } else { Self::check(blank.with_values(&values))? }, changes))
    }
}

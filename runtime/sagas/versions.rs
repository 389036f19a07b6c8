//! Holds the plugin versions that unfinished sagas started with, loaded or not.

use crate::error::{Code, Result};
use crate::ids::VersionId;
use crate::log::StepRecord;
use crate::plugins::{Plugins, Version};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A saga's versions, by operation. A built-in one has no id.
pub type Ids = BTreeMap<String, Option<VersionId>>;

/// `versions` are in the order of `ids`.
pub struct Pinned {
    pub ids: Ids,
    pub versions: Vec<Arc<Version>>,
}

#[derive(Default)]
struct Held {
    /// Each version, with the number of sagas that hold it.
    versions: BTreeMap<(String, Option<VersionId>), (Arc<Version>, usize)>,
    sagas: usize,
}

pub struct Versions {
    plugins: Arc<Plugins>,
    held: Mutex<Held>,
}

impl Versions {
    pub fn new(plugins: Arc<Plugins>) -> Self {
        Self { plugins, held: Mutex::default() }
    }

    /// The versions that a saga with these steps would start with now.
    pub async fn current(&self, steps: &[StepRecord]) -> Result<Pinned> {
        let mut found = BTreeMap::new();
        for step in steps {
            if !found.contains_key(&step.operation) {
                let operation = self.plugins.operation(&step.operation).await;
                found.insert(step.operation.clone(), operation.map_err(super::definition::in_step(&step.name))?);
            }
        }
        let id = |name: &str, version: &Version| (!Plugins::is_built_in_operation(name)).then(|| version.id.clone());
        let ids = found.iter().map(|(name, version)| (name.clone(), id(name, version))).collect();
        Ok(Pinned { ids, versions: found.into_values().collect() })
    }

    /// Loads and holds the versions that the log has for a saga.
    pub async fn restore(&self, ids: &Ids) -> Result<()> {
        let mut versions = Vec::new();
        for (name, id) in ids {
            let held = self.held.lock().versions.get(&(name.clone(), id.clone())).map(|(version, _)| version.clone());
            versions.push(match (held, id) {
                (Some(version), _) => version,
                (None, Some(_)) => self.plugins.recorded(name, id.as_ref()).await?,
                (None, None) => self.plugins.operation(name).await?,
            });
        }
        self.hold(ids, versions);
        Ok(())
    }

    pub fn hold(&self, ids: &Ids, versions: Vec<Arc<Version>>) {
        let mut held = self.held.lock();
        held.sagas += 1;
        for (key, version) in ids.clone().into_iter().zip(versions) {
            held.versions.entry(key).or_insert((version, 0)).1 += 1;
        }
    }

    pub fn release(&self, ids: &Ids) {
        let mut held = self.held.lock();
        held.sagas -= 1;
        held.versions.retain(|(name, id), (_, sagas)| {
            *sagas -= usize::from(ids.get(name) == Some(id));
            *sagas > 0
        });
    }

    pub fn get(&self, operation: &str, ids: &Ids) -> Arc<Version> {
        self.held.lock().versions[&(operation.to_owned(), ids[operation].clone())].0.clone()
    }

    pub fn all(&self) -> Vec<(Arc<Version>, usize)> {
        self.held.lock().versions.values().cloned().collect()
    }

    pub fn sagas(&self) -> usize {
        self.held.lock().sagas
    }

    pub fn check_room(&self, most: usize) -> Result<()> {
        let full = || Code::Overloaded.error(format!("{most} sagas are unfinished (sagas.max_unfinished)"));
        if self.sagas() >= most { Err(full()) } else { Ok(()) }
    }
}

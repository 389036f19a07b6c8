//! Plugins as operators see them listed.

use super::built_in::{BUILT_IN_OPERATIONS, BUILT_IN_STRATEGIES};
use super::{Plugins, Version};
use crate::ids::Digest;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PluginListing")]
pub struct Listing {
    pub name: String,
    pub digest: Option<Digest>,
    pub state: PluginState,
    pub built_in: bool,
    pub kinds: Vec<&'static str>,
    pub size_bytes: Option<usize>,
    /// Its file is being compiled.
    pub loading: bool,
    /// Why its file cannot be used. An earlier version may still be active.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, serde::Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PluginState {
    Active,
    Loading,
    Failed,
    /// Its file is gone, but a version of it is in use.
    Retained,
    /// It has no file, and a table or a subscription waits for it.
    Missing,
    /// It has passed a dry run.
    Valid,
}

impl Listing {
    pub fn new(name: &str, state: PluginState, version: Option<&Version>) -> Self {
        Self {
            name: name.into(),
            digest: version.map(|version| version.id.digest.clone()),
            state,
            built_in: false,
            kinds: version.map(Version::kinds).unwrap_or_default(),
            size_bytes: version.map(|version| version.size_bytes),
            loading: false,
            error: None,
        }
    }
}

impl Plugins {
    pub fn list(&self) -> Vec<Listing> {
        let strategies = BUILT_IN_STRATEGIES.iter().map(|(name, package)| (name, package, "strategy"));
        let operations = BUILT_IN_OPERATIONS.iter().map(|(name, package)| (name, package, "operation"));
        let built_in = strategies.chain(operations).map(|(name, package, kind)| Listing {
            digest: Some(package.id.digest.clone()),
            built_in: true,
            kinds: vec![kind],
            size_bytes: Some(package.code.len()),
            ..Listing::new(name, PluginState::Active, None)
        });
        let (slots, rejected) = (self.slots.lock(), self.rejected.lock());
        let files = slots.iter().map(|(name, slot)| {
            let state = match (&slot.active, &slot.loading) {
                (Some(_), _) => PluginState::Active,
                (None, Some(_)) if slot.problem.is_none() => PluginState::Loading,
                (None, _) => PluginState::Failed,
            };
            let (loading, error) = (slot.loading.is_some(), slot.problem.as_ref().or(rejected.get(name)).cloned());
            Listing { loading, error, ..Listing::new(name, state, slot.active.as_deref()) }
        });
        let left_out = rejected.iter().filter(|(name, _)| !slots.contains_key(*name));
        let left_out = left_out.map(|(name, problem)| Listing {
            error: Some(problem.clone()),
            ..Listing::new(name, PluginState::Failed, None)
        });
        built_in.chain(files).chain(left_out).collect()
    }
}

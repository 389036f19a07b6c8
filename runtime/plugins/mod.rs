//! The plugins that this server has: the built-in ones, those in the plugin folder, and the older
//! versions that are still in use.
//!
//! A [`Version`] stays loaded, and its bytes stay in the data folder, for as long as anything holds it.

mod changes;
mod compiler;
mod contract;
mod folder;
mod grants;
mod handler;
mod imports;
mod kept;
mod operation;
mod outbound;
mod output;
mod reload;
mod sandbox;
mod services;
mod slow_lane;
mod strategy;
mod version;

mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "strategy-plugin", exports: { default: async } });

    pub mod operation {
        wasmtime::component::bindgen!({
            path: "wit",
            world: "operation-plugin",
            imports: { "shardwright:plugin/sql": async, "shardwright:plugin/http": async, "shardwright:plugin/events": async },
            exports: { default: async },
            with: {
                "shardwright:plugin/types": super::shardwright::plugin::types,
                "shardwright:plugin/log": super::shardwright::plugin::log,
            },
        });
    }

    pub mod handler {
        wasmtime::component::bindgen!({
            path: "wit",
            world: "handler-plugin",
            exports: { default: async },
            with: {
                "shardwright:plugin/types": super::shardwright::plugin::types,
                "shardwright:plugin/log": super::shardwright::plugin::log,
                "shardwright:plugin/sql": super::operation::shardwright::plugin::sql,
                "shardwright:plugin/http": super::operation::shardwright::plugin::http,
                "shardwright:plugin/config": super::operation::shardwright::plugin::config,
                "shardwright:plugin/events": super::operation::shardwright::plugin::events,
            },
        });
    }
}

pub use compiler::compile_standard_input;
pub use contract::{WIT, as_component, check as check_contract};
pub use folder::check_name;
pub use operation::{Done, Next, StepCall, Undo};
pub use services::{Message, Services, Statement};
pub use strategy::{Fault, Strategy};
pub use version::{Capability, Loader, MAX_FILE_BYTES, Version};

use crate::config::Config;
use crate::error::{Code, Result, excerpt};
use crate::ids::{Digest, VersionId};
use anyhow::Context;
use folder::{Folder, Stamp};
use kept::Kept;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Instant;
use tokio::sync::{OnceCell, Semaphore, watch};
use version::Package;

type Task = tokio_util::task::AbortOnDropHandle<()>;

static BUILT_IN: LazyLock<BTreeMap<&str, Arc<Package>>> = LazyLock::new(|| {
    let files: [(_, &[u8]); 5] = [
        ("date-range", include_bytes!("../../plugins/prebuilt/date-range.wasm")),
        ("hash", include_bytes!("../../plugins/prebuilt/hash.wasm")),
        ("modulo", include_bytes!("../../plugins/prebuilt/modulo.wasm")),
        ("property", include_bytes!("../../plugins/prebuilt/property.wasm")),
        ("range", include_bytes!("../../plugins/prebuilt/range.wasm")),
    ];
    files.map(|(name, code)| (name, Arc::new(Package::new(code.into(), None)))).into()
});

/// A strategy in the folder may have one of these names, since a table and a step never ask for the same kind.
static BUILT_IN_OPERATIONS: LazyLock<[(&str, Arc<Package>); 2]> = LazyLock::new(|| {
    let files: [(_, &[u8]); 2] = [
        ("http", include_bytes!("../../plugins/prebuilt/http.wasm")),
        ("sql", include_bytes!("../../plugins/prebuilt/sql.wasm")),
    ];
    files.map(|(name, code)| (name, Arc::new(Package::new(code.into(), None))))
});

/// A larger plugin takes seconds to compile.
const LARGE_BYTES: u64 = 2 << 20;
/// How many small plugins, and how many large ones, are read and compiled at once.
const LANES: [usize; 2] = [4, 2];

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task too.
        Err(_) => std::future::pending().await,
    }
}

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

/// One name in the plugin folder.
struct Slot {
    /// Of the file that was last taken up.
    stamp: Stamp,
    /// The last good version.
    active: Option<Arc<Version>>,
    problem: Option<String>,
    /// When to try the same file again, if the problem may lie elsewhere.
    retry: Option<Instant>,
    loading: Option<Task>,
}

pub struct Plugins {
    loader: Loader,
    folder: Folder,
    /// `None` for a command that only looks.
    kept: Option<Kept>,
    slots: Mutex<BTreeMap<String, Slot>>,
    /// In the order of `BUILT_IN_OPERATIONS`, each from its first use on.
    operations: [OnceCell<Arc<Version>>; 2],
    lanes: [Semaphore; 2],
    /// Held while the folder, the slots or the kept copies change.
    changing: tokio::sync::Mutex<()>,
    changes: watch::Sender<()>,
}

impl Plugins {
    /// For the server, which holds the data folder's lock.
    pub async fn open(config: &Config) -> anyhow::Result<Arc<Self>> {
        let data = |name| config.server.data_dir.join(name);
        let _ = std::fs::remove_dir_all(data("granted"));
        let loader = Loader::new(config.plugins.clone(), Some(data("compiled")), data("granted"));
        let plugins = Self::load(config, loader, Some(Kept { folder: data("components") })).await?;
        for name in config.plugins.named.keys().filter(|name| !plugins.exists(name)) {
            tracing::warn!(plugin = name, "the config has a section for this plugin, and the folder has no file");
        }
        Ok(plugins)
    }

    /// Leaves the data folder alone.
    pub async fn inspect(config: &Config) -> anyhow::Result<Arc<Self>> {
        Self::load(config, Loader::for_command(config.plugins.clone()), None).await
    }

    async fn load(config: &Config, loader: Loader, kept: Option<Kept>) -> anyhow::Result<Arc<Self>> {
        let plugins = Arc::new(Self {
            loader,
            folder: Folder(config.server.plugin_dir.clone()),
            kept,
            slots: Mutex::default(),
            operations: Default::default(),
            lanes: LANES.map(Semaphore::new),
            changing: tokio::sync::Mutex::default(),
            changes: watch::Sender::new(()),
        });
        plugins.load_folder().await?;
        Ok(plugins)
    }

    /// It is built in or has a file, which need not be good.
    pub fn exists(&self, name: &str) -> bool {
        Self::is_built_in(name) || Self::is_built_in_operation(name) || self.slots.lock().contains_key(name)
    }

    pub fn is_built_in(name: &str) -> bool {
        BUILT_IN.contains_key(name)
    }

    pub fn is_built_in_operation(name: &str) -> bool {
        BUILT_IN_OPERATIONS.iter().any(|(known, _)| *known == name)
    }

    /// The operation that has this name now.
    pub async fn operation(&self, name: &str) -> Result<Arc<Version>> {
        if let Some(((_, package), loaded)) =
            BUILT_IN_OPERATIONS.iter().zip(&self.operations).find(|((known, _), _)| *known == name)
        {
            let version = loaded.get_or_try_init(|| self.loader.load(name, package)).await;
            return version
                .cloned()
                .map_err(|error| Code::PluginUnavailable.error(format!("operation `{name}`: {error:#}")));
        }
        let unknown = |problem: &str| {
            Code::UnknownOperation.error(format!("there is no operation `{}`: {problem}", excerpt(name)))
        };
        match self.slots.lock().get(name) {
            Some(Slot { active: Some(version), .. }) if version.operation.is_some() => Ok(version.clone()),
            Some(Slot { active: Some(_), .. }) => Err(unknown("that plugin does not export one")),
            Some(Slot { problem: Some(problem), .. }) => Err(unknown(&format!("its file cannot be used: {problem}"))),
            Some(_) => Err(Code::PluginUnavailable.error(format!("{name}.wasm is being compiled"))),
            None => Err(unknown("it is not `sql` or `http`, and the plugin folder has no such file")),
        }
    }

    /// Whether no file has this name, and it is one slip of the fingers away from a built-in strategy's.
    pub fn is_misspelt(&self, name: &str) -> bool {
        let is_near = |known: &&str| strsim::damerau_levenshtein(known, &name.to_lowercase()) <= 1;
        !self.exists(name) && BUILT_IN.keys().any(is_near)
    }

    /// Tells of each change to what is active.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn list(&self) -> Vec<Listing> {
        let strategies = BUILT_IN.iter().map(|(name, package)| (name, package, "strategy"));
        let operations = BUILT_IN_OPERATIONS.iter().map(|(name, package)| (name, package, "operation"));
        let built_in = strategies.chain(operations).map(|(name, package, kind)| Listing {
            digest: Some(package.id.digest.clone()),
            built_in: true,
            kinds: vec![kind],
            size_bytes: Some(package.code.len()),
            ..Listing::new(name, PluginState::Active, None)
        });
        let slots = self.slots.lock();
        let files = slots.iter().map(|(name, slot)| {
            let state = match (&slot.active, &slot.loading) {
                (Some(_), _) => PluginState::Active,
                (None, Some(_)) if slot.problem.is_none() => PluginState::Loading,
                (None, _) => PluginState::Failed,
            };
            let (loading, error) = (slot.loading.is_some(), slot.problem.clone());
            Listing { loading, error, ..Listing::new(name, state, slot.active.as_deref()) }
        });
        built_in.chain(files).collect()
    }

    /// The version that a plugin in the folder has now.
    pub fn active(&self, name: &str) -> Result<Arc<Version>> {
        Err(Code::PluginFailed.error(match self.slots.lock().get(name) {
            Some(Slot { active: Some(version), .. }) => return Ok(version.clone()),
            Some(Slot { problem: Some(problem), .. }) => format!("{name}.wasm cannot be used: {problem}"),
            Some(_) => format!("{name}.wasm is being compiled"),
            None => format!(
                "there is no strategy `{name}`: it is not one of {}, and {} has no {name}.wasm",
                Vec::from_iter(BUILT_IN.keys().copied()).join(", "),
                self.folder.0.display()
            ),
        }))
    }

    /// A version that was recorded, or without an id, a built-in strategy. This may compile.
    pub async fn recorded(&self, name: &str, id: Option<&VersionId>) -> Result<Arc<Version>> {
        let loaded = match (id, BUILT_IN.get(name)) {
            (Some(id), _) => self
                .kept_version(name, id)
                .await
                .with_context(|| format!("version {} is in use, so put it back in the plugin folder", id.digest)),
            (None, Some(package)) => self.loader.load(name, package).await,
            (None, None) => Err(anyhow::anyhow!("this release has no such built-in strategy")),
        };
        loaded.map_err(|error| Code::PluginFailed.error(format!("plugin `{name}`: {error:#}")))
    }

    async fn kept_version(&self, name: &str, id: &VersionId) -> anyhow::Result<Arc<Version>> {
        if let Some(version) = self.loader.find(name, id) {
            return Ok(version);
        }
        let (kept, id) = (self.kept.clone().context("no copy of it is kept")?, id.clone());
        self.loader.load(name, &Arc::new(blocking(move || kept.read(&id)).await?)).await
    }
}

//! The plugins that this server has: the built-in ones, those in the plugin folder, and the older
//! versions that are still in use.
//!
//! A [`Version`] stays loaded, and its bytes stay in the data folder, for as long as anything holds it.

mod bindings;
mod built_in;
mod changes;
mod compiler;
mod contract;
mod folder;
mod grants;
mod handler;
mod imports;
mod kept;
mod listing;
mod operation;
mod outbound;
mod output;
mod reload;
mod sandbox;
mod services;
mod slow_calls;
mod strategy;
mod version;

pub use changes::POLL;
pub use compiler::compile_standard_input;
pub use contract::{WIT, as_component, check as check_contract};
pub use folder::{Folder, Stamps, check_name};
pub use kept::{Archive, kept_files};
pub use listing::{Listing, PluginState};
pub use operation::{Done, Next, StepCall, Undo};
pub use services::{Message, Services, Statement};
pub use strategy::{Fault, Strategy};
pub use version::{Capability, Loader, MAX_FILE_BYTES, Package, Version};

use crate::config::Config;
use crate::error::{Code, Result, excerpt};
use crate::ids::VersionId;
use anyhow::Context;
use built_in::{BUILT_IN_OPERATIONS, BUILT_IN_STRATEGIES};
use folder::Stamp;
use kept::Kept;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::{OnceCell, Semaphore, watch};

type Task = tokio_util::task::AbortOnDropHandle<()>;

/// A larger plugin takes seconds to compile.
const LARGE_BYTES: u64 = 2 << 20;
/// How many small plugins, and how many large ones, are read and compiled at once.
const COMPILERS: [usize; 2] = [4, 2];

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// One name in the plugin folder.
struct Slot {
    /// The stamp of the file that was last loaded.
    stamp: Stamp,
    /// The last good version.
    active: Option<Arc<Version>>,
    problem: Option<String>,
    /// When to try the same file again, if the problem may lie elsewhere.
    retry: Option<Instant>,
    loading: Option<Task>,
}

pub struct Plugins {
    /// The folder is only a copy of what a shared log has, so messages must not send a user there.
    is_mirror: bool,
    loader: Loader,
    folder: Folder,
    /// `None` for a command that only looks.
    kept: Option<Kept>,
    slots: Mutex<BTreeMap<String, Slot>>,
    /// This is set on a shared log, and `folder` is then a mirror of that log's plugins.
    archive: Option<Arc<dyn Archive>>,
    /// Why files of the user's folder have not reached a shared log.
    rejected: Mutex<BTreeMap<String, String>>,
    /// The built-in operations in the order of `BUILT_IN_OPERATIONS`. Each is loaded at its first use.
    operations: [OnceCell<Arc<Version>>; 2],
    compilers: [Semaphore; 2],
    /// Held while the folder, the slots or the kept copies change.
    changing: tokio::sync::Mutex<()>,
    changes: watch::Sender<()>,
}

impl Plugins {
    /// Opens the plugins for the server, which holds the data folder's lock.
    pub async fn open(config: &Config, archive: Option<Arc<dyn Archive>>) -> anyhow::Result<Arc<Self>> {
        let data = |name| config.server.data_dir.join(name);
        let _ = std::fs::remove_dir_all(data("granted"));
        let loader = Loader::new(config.plugins.clone(), Some(data("compiled")), data("granted"));
        let folder = if archive.is_some() { data("mirror") } else { config.server.plugin_dir.clone() };
        Self::load(config, Folder(folder), loader, Some(Kept::within(&config.server.data_dir)), archive).await
    }

    /// Opens the plugins without touching the data folder.
    pub async fn inspect(config: &Config, folder: &std::path::Path) -> anyhow::Result<Arc<Self>> {
        Self::load(config, Folder(folder.into()), Loader::for_command(config.plugins.clone()), None, None).await
    }

    async fn load(
        config: &Config,
        folder: Folder,
        loader: Loader,
        kept: Option<Kept>,
        archive: Option<Arc<dyn Archive>>,
    ) -> anyhow::Result<Arc<Self>> {
        let plugins = Arc::new(Self {
            loader,
            folder,
            kept,
            archive,
            is_mirror: config.log.is_some(),
            rejected: Mutex::default(),
            slots: Mutex::default(),
            operations: Default::default(),
            compilers: COMPILERS.map(Semaphore::new),
            changing: tokio::sync::Mutex::default(),
            changes: watch::Sender::new(()),
        });
        plugins.load_folder().await?;
        Ok(plugins)
    }

    /// Says whether a plugin is built in or has a file, which need not be valid.
    pub fn exists(&self, name: &str) -> bool {
        Self::is_built_in_strategy(name) || Self::is_built_in_operation(name) || self.slots.lock().contains_key(name)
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

    /// Tells of each change to what is active.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn note_rejected(&self, name: &str, problem: Option<String>) {
        match problem {
            Some(problem) => self.rejected.lock().insert(name.into(), problem),
            None => self.rejected.lock().remove(name),
        };
    }

    /// The versions that anything holds.
    pub fn loaded(&self) -> Vec<VersionId> {
        self.loader.live().iter().map(|version| version.id.clone()).collect()
    }

    /// The version that a plugin in the folder has now.
    pub fn active(&self, name: &str) -> Result<Arc<Version>> {
        Err(Code::PluginFailed.error(match self.slots.lock().get(name) {
            Some(Slot { active: Some(version), .. }) => return Ok(version.clone()),
            Some(Slot { problem: Some(problem), .. }) => format!("{name}.wasm cannot be used: {problem}"),
            Some(_) => format!("{name}.wasm is being compiled"),
            None => format!(
                "there is no strategy `{name}`: it is not one of {}, and {} has no {name}.wasm",
                Vec::from_iter(BUILT_IN_STRATEGIES.keys().copied()).join(", "),
                if self.is_mirror { "the plugin folder".into() } else { self.folder.0.display().to_string() }
            ),
        }))
    }

    /// A version that was recorded, or without an id, a built-in strategy. This may compile.
    pub async fn recorded(&self, name: &str, id: Option<&VersionId>) -> Result<Arc<Version>> {
        let loaded = match (id, BUILT_IN_STRATEGIES.get(name)) {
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
        if let Some(archive) = &self.archive {
            let grants =
                futures_util::future::OptionFuture::from(id.grants.as_ref().map(|digest| archive.fetch(digest)));
            let package = Package::new(archive.fetch(&id.digest).await?, grants.await.transpose()?);
            return self.loader.load(name, &Arc::new(package)).await;
        }
        let (kept, id) = (self.kept.clone().context("no copy of it is kept")?, id.clone());
        self.loader.load(name, &Arc::new(blocking(move || kept.read(&id)).await?)).await
    }
}

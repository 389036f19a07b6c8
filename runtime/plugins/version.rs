//! From a plugin's bytes to code that is ready to run.

use super::bindings::StrategyPluginPre;
use super::bindings::handler::HandlerPluginPre;
use super::bindings::operation::OperationPluginPre;
use super::compiler::Compiler;
use super::grants::Grants;
use super::output::Allowance;
use super::sandbox::{self, Guest, Sandbox, explain};
use super::{blocking, imports};
use crate::config::{self, plugin_setting};
use crate::disk;
use crate::ids::{Digest, VersionId};
use crate::live::Live;
use crate::telemetry::PluginMeter;
use anyhow::Context;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, btree_map::Entry};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use tokio::sync::Semaphore;
use wasmtime::component::Linker;

pub const MAX_FILE_BYTES: u64 = 256 << 20;
/// The most calls at once of one version. The built-in operations are small, and serve many kinds of saga.
const MAX_CALLS: usize = 256;
const MAX_BUILT_IN_CALLS: usize = 4096;

/// A version in the form in which it is stored.
pub struct Package {
    pub id: VersionId,
    pub code: Vec<u8>,
    pub grants: Option<Vec<u8>>,
}

impl Package {
    pub fn new(code: Vec<u8>, grants: Option<Vec<u8>>) -> Self {
        Self { id: VersionId { digest: Digest::of(&code), grants: grants.as_deref().map(Digest::of) }, code, grants }
    }
}

pub struct Version {
    pub id: VersionId,
    pub size_bytes: usize,
    pub exports: Vec<String>,
    pub imports: Vec<String>,
    pub(super) sandbox: Arc<Sandbox>,
    pub(super) strategy: Option<StrategyPluginPre<Guest>>,
    pub(super) operation: Option<OperationPluginPre<Guest>>,
    pub(super) handler: Option<HandlerPluginPre<Guest>>,
    /// Limits the operation's and the handler's instances.
    pub(super) calls: Semaphore,
    pub(super) idle: super::operation::Idle,
}

#[derive(Serialize, JsonSchema)]
pub struct Capability {
    pub name: &'static str,
    /// What the plugin gets, or how to grant it.
    pub gets: String,
}

impl Version {
    pub fn name(&self) -> &str {
        &self.sandbox.name
    }

    pub fn kinds(&self) -> Vec<&'static str> {
        [
            self.strategy.is_some().then_some("strategy"),
            self.operation.is_some().then_some("operation"),
            self.handler.is_some().then_some("handler"),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    pub fn is_strategy(&self) -> bool {
        self.strategy.is_some()
    }

    /// What its imports ask for.
    pub fn capabilities(&self) -> Vec<Capability> {
        let (Sandbox { name, env, .. }, settings) = (&*self.sandbox, self.sandbox.settings.get());
        let granted = |items: Vec<String>, setting: String| match items.is_empty() {
            true => format!("none; to grant some, add {setting}"),
            false => items.join(", "),
        };
        let files = settings.files.iter().map(|path| path.display().to_string()).collect();
        let (is_pure, values) = (
            self.operation.is_none() && self.handler.is_none(),
            settings.config.keys().chain(settings.secrets.keys()).cloned().collect(),
        );
        let hosts = match is_pure {
            true => format!("none: {}", imports::NO_NETWORK),
            false => granted(settings.hosts.clone(), plugin_setting(name, r#"hosts = ["NAME"]"#)),
        };
        let all = [
            ("files", "wasi:filesystem/", granted(files, plugin_setting(name, r#"files = ["PATH"]"#))),
            ("environment", "wasi:cli/environment", granted(env.keys().cloned().collect(), imports::env_setting(name))),
            (
                "network",
                "wasi:sockets/",
                format!("none: {}", if is_pure { imports::NO_NETWORK } else { imports::NO_SOCKETS }),
            ),
            (
                "sql",
                "shardwright:plugin/sql",
                granted(settings.tables.clone().unwrap_or_default(), plugin_setting(name, r#"tables = ["NAME"]"#)),
            ),
            (
                "events",
                "shardwright:plugin/events",
                granted(settings.topics.clone().unwrap_or_default().0, plugin_setting(name, r#"topics = ["NAME"]"#)),
            ),
            ("http", "shardwright:plugin/http", hosts.clone()),
            ("wasi-http", "wasi:http/", hosts),
            ("config", "shardwright:plugin/config", granted(values, plugin_setting(name, r#"config.NAME = "value""#))),
            ("clocks", "wasi:clocks/", if is_pure { "stopped at zero" } else { "real, except as a strategy" }.into()),
            (
                "randomness",
                "wasi:random/",
                if is_pure { "a fixed sequence" } else { "real, except as a strategy" }.into(),
            ),
            ("output", "wasi:cli/std", "written to the server's log".into()),
            ("log", "shardwright:plugin/log", "written to the server's log".into()),
        ];
        let is_granted =
            |name| (name == "files" && !settings.files.is_empty()) || (name == "environment" && !env.is_empty());
        let capability = |(name, prefix, gets)| match self.imports.iter().any(|import| import.starts_with(prefix)) {
            true => Some(Capability { name, gets }),
            false => is_granted(name).then(|| Capability {
                name,
                gets: format!("nothing: it is granted {gets}, but does not import {prefix}"),
            }),
        };
        all.into_iter().filter_map(capability).collect()
    }
}

pub struct Loader {
    pub(super) settings: Live<config::Plugins>,
    pub(super) compiler: Compiler,
    /// Where granted files are unpacked.
    scratch: PathBuf,
    /// One linker for each stack size.
    linkers: Mutex<BTreeMap<usize, Arc<Linker<Guest>>>>,
    versions: Mutex<Vec<Weak<Version>>>,
}

impl Loader {
    pub(super) fn new(settings: config::Plugins, cache: Option<PathBuf>, scratch: PathBuf) -> Self {
        Self {
            settings: Live::new(settings),
            compiler: Compiler::new(cache),
            scratch,
            linkers: Mutex::default(),
            versions: Mutex::default(),
        }
    }

    /// Makes a loader for a command that runs without a data folder. It caches in the user's own cache folder.
    pub fn for_command(settings: config::Plugins) -> Self {
        let folder = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
        let cache = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
        let cache =
            cache.map(|cache| cache.join("shardwright/compiled")).filter(|cache| disk::is_private_folder(cache));
        let loader = Self::new(settings, cache, std::env::temp_dir());
        loader.compiler.trim(&Default::default());
        loader
    }

    /// The versions that something still holds.
    pub(super) fn live(&self) -> Vec<Arc<Version>> {
        let mut versions = self.versions.lock();
        versions.retain(|version| version.strong_count() > 0);
        versions.iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn find(&self, name: &str, id: &VersionId) -> Option<Arc<Version>> {
        self.live().into_iter().find(|version| version.name() == name && version.id == *id)
    }

    /// Joins a plugin's code with what the config grants it now.
    pub(super) async fn pack(&self, name: &str, code: Vec<u8>) -> anyhow::Result<Arc<Package>> {
        let settings = self.settings.get().get(name).clone();
        blocking(move || Ok(Arc::new(Package::new(code, Grants::read(&settings)?.to_bytes()?)))).await
    }

    pub async fn load_file(&self, name: &str, path: &Path) -> anyhow::Result<Arc<Version>> {
        self.load(name, &self.pack(name, disk::read(path, MAX_FILE_BYTES)?).await?).await
    }

    fn linker(&self, stack_bytes: usize) -> anyhow::Result<Arc<Linker<Guest>>> {
        Ok(match self.linkers.lock().entry(stack_bytes) {
            Entry::Occupied(entry) => entry.get().clone(),
            Entry::Vacant(entry) => entry.insert(Arc::new(sandbox::linker(stack_bytes)?)).clone(),
        })
    }

    pub(super) async fn load(&self, name: &str, package: &Arc<Package>) -> anyhow::Result<Arc<Version>> {
        if let Some(version) = self.find(name, &package.id) {
            return Ok(version);
        }
        let settings = self.settings.get().get(name).clone();
        let linker = self.linker(settings.stack_bytes)?;
        let component = self.compiler.compile(linker.engine(), &package.id.digest, &package.code).await?;
        let (name, package, scratch) = (name.to_owned(), package.clone(), self.scratch.clone());
        let version = blocking(move || {
            let linked = linker.instantiate_pre(&component).map_err(explain)?;
            let handler = HandlerPluginPre::new(linked.clone()).ok();
            let (strategy, operation) =
                (StrategyPluginPre::new(linked.clone()).ok(), OperationPluginPre::new(linked).ok());
            anyhow::ensure!(
                strategy.is_some() || operation.is_some() || handler.is_some(),
                "it does not export a strategy, an operation or a handler"
            );
            let calls = Semaphore::new(if super::Plugins::is_built_in_operation(&name) {
                MAX_BUILT_IN_CALLS
            } else {
                MAX_CALLS
            });
            component.initialize_copy_on_write_image().map_err(explain)?;
            let shape = component.component_type();
            let exports = shape.exports(linker.engine()).map(|(name, _)| name.to_owned()).collect();
            let imports: Vec<_> = shape.imports(linker.engine()).map(|(name, _)| name.to_owned()).collect();

            let grants = package.grants.as_deref().map(Grants::from_bytes).transpose()?.unwrap_or_default();
            let unpack = || {
                disk::create_folder(&scratch)?;
                let root = tempfile::tempdir_in(&scratch)?;
                grants.unpack(root.path()).map(|()| root)
            };
            let reads_files = imports.iter().any(|name| name.starts_with("wasi:filesystem/"));
            let root = reads_files.then(unpack).transpose().context("cannot copy its granted files")?;
            let allowance = Allowance::new(&name, &settings);
            let sandbox = Arc::new(Sandbox {
                meter: PluginMeter::of(&name),
                name,
                settings: Live::new(settings),
                env: grants.env,
                root,
                allowance,
            });
            let (id, size_bytes) = (package.id.clone(), package.code.len());
            anyhow::Ok(Arc::new(Version {
                id,
                size_bytes,
                exports,
                imports,
                sandbox,
                strategy,
                operation,
                handler,
                calls,
                idle: Mutex::default(),
            }))
        })
        .await?;
        self.versions.lock().push(Arc::downgrade(&version));
        // A reload may have come meanwhile.
        self.refresh_settings();
        Ok(version)
    }

    pub(super) fn refresh_settings(&self) {
        for version in self.versions.lock().iter().filter_map(Weak::upgrade) {
            let settings = self.settings.get().get(version.name()).clone();
            version.sandbox.allowance.hide(&settings);
            version.sandbox.settings.set(settings);
        }
    }
}

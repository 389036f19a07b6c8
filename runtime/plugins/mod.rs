//! The plugins that this server has: the built-in ones, those in the plugin folder, and the kept
//! copies of those that a placement uses.

mod sandbox;
mod strategy;

pub use strategy::Strategy;

use crate::config::{Config, Limits};
use crate::disk;
use crate::error::{Code, Result};
use crate::ids::{Digest, ShardId};
use anyhow::Context;
use sandbox::Sandbox;
use serde::Serialize;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

const MAX_FILE_BYTES: u64 = 256 << 20;

const BUILT_IN: [(&str, &[u8]); 5] = [
    ("date-range", include_bytes!("../../plugins/prebuilt/date-range.wasm")),
    ("hash", include_bytes!("../../plugins/prebuilt/hash.wasm")),
    ("modulo", include_bytes!("../../plugins/prebuilt/modulo.wasm")),
    ("property", include_bytes!("../../plugins/prebuilt/property.wasm")),
    ("range", include_bytes!("../../plugins/prebuilt/range.wasm")),
];

struct Plugin {
    digest: Digest,
    bytes: Cow<'static, [u8]>,
    /// Built-in plugins are compiled on first use, to keep start-up short.
    code: OnceLock<Result<strategy::Code, String>>,
}

impl Plugin {
    fn new(bytes: Cow<'static, [u8]>) -> Self {
        Self { digest: Digest::of(&bytes), bytes, code: OnceLock::new() }
    }

    fn code(&self, sandbox: &Sandbox) -> Result<strategy::Code, String> {
        let compile = || strategy::Code::new(sandbox.compile(&self.bytes)?);
        self.code.get_or_init(|| compile().map_err(|error| format!("{error:#}"))).clone()
    }
}

#[derive(Serialize)]
pub struct Listing {
    pub name: String,
    pub digest: Option<Digest>,
    pub state: PluginState,
    pub built_in: bool,
    pub kinds: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum PluginState {
    Active,
    Failed,
}

pub struct Plugins {
    sandbox: Arc<Sandbox>,
    limits: Limits,
    built_in: BTreeMap<String, Plugin>,
    /// Each file in the plugin folder, or why it cannot be used.
    files: BTreeMap<String, Result<Plugin, String>>,
    folder: PathBuf,
    kept_folder: PathBuf,
}

fn read_file(path: &Path) -> io::Result<Plugin> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is not a file of at most {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(Plugin::new(fs::read(path)?.into()))
}

impl Plugins {
    /// Compiles every file in the plugin folder. One that fails is listed, and stops nothing.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let sandbox = Arc::new(Sandbox::new(&config.limits)?);
        let built_in = BTreeMap::from(BUILT_IN.map(|(name, bytes)| (name.to_owned(), Plugin::new(bytes.into()))));
        let folder = config.server.plugin_dir.clone();
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries.and_then(Iterator::collect),
        };
        let mut files = BTreeMap::new();
        for entry in entries.with_context(|| format!("cannot read the plugin folder {}", folder.display()))? {
            let file_name = entry.file_name().to_string_lossy().into_owned();
            let Some(name) = file_name.strip_suffix(".wasm").filter(|_| !file_name.starts_with('.')) else { continue };
            let plugin = if built_in.contains_key(name) {
                Err("a built-in strategy has this name; rename the file".into())
            } else {
                let plugin = read_file(&entry.path()).map_err(|error| error.to_string());
                plugin.and_then(|plugin| plugin.code(&sandbox).map(|_| plugin))
            };
            if let Err(problem) = &plugin {
                tracing::warn!("the plugin file {file_name} cannot be used: {problem}");
            }
            files.insert(name.to_owned(), plugin);
        }
        let kept_folder = config.server.data_dir.join("components");
        Ok(Self { sandbox, limits: config.limits, built_in, files, folder, kept_folder })
    }

    pub fn list(&self) -> Vec<Listing> {
        let built_in = self.built_in.iter().map(|(name, plugin)| (name, Ok(plugin), true));
        let files = self.files.iter().map(|(name, plugin)| (name, plugin.as_ref(), false));
        let listing = |(name, plugin, built_in): (&String, Result<&Plugin, &String>, bool)| Listing {
            name: name.clone(),
            digest: plugin.ok().map(|plugin| plugin.digest.clone()),
            state: if plugin.is_ok() { PluginState::Active } else { PluginState::Failed },
            built_in,
            kinds: plugin.iter().map(|_| "strategy").collect(),
            error: plugin.err().cloned(),
        };
        built_in.chain(files).map(listing).collect()
    }

    /// The digest of the file that has this name now, or `None` for a built-in strategy.
    pub fn current(&self, name: &str) -> Result<Option<Digest>> {
        match self.files.get(name) {
            _ if self.built_in.contains_key(name) => Ok(None),
            Some(Ok(plugin)) => Ok(Some(plugin.digest.clone())),
            Some(Err(problem)) => Err(Code::PluginFailed.error(format!("{name}.wasm cannot be used: {problem}"))),
            None => Err(Code::PluginFailed.error(format!(
                "there is no strategy `{name}`: it is not one of {}, and {} has no {name}.wasm",
                BUILT_IN.map(|(name, _)| name).join(", "),
                self.folder.display()
            ))),
        }
    }

    fn file_with(&self, digest: &Digest) -> Option<&Plugin> {
        self.files.values().flatten().find(|plugin| plugin.digest == *digest)
    }

    fn kept_path(&self, digest: &Digest) -> PathBuf {
        self.kept_folder.join(format!("{digest}.wasm"))
    }

    /// Keeps a durable copy of exactly these files, so that replacing one strands no row.
    pub fn keep_only<'a>(&self, digests: impl IntoIterator<Item = &'a Digest>) -> io::Result<()> {
        disk::create_folder(&self.kept_folder)?;
        let mut wanted = Vec::new();
        for digest in digests {
            let path = self.kept_path(digest);
            if let Some(plugin) = self.file_with(digest)
                && !read_file(&path).is_ok_and(|kept| kept.digest == *digest)
            {
                disk::replace(&path, &plugin.bytes)?;
            }
            wanted.push(path);
        }
        for entry in fs::read_dir(&self.kept_folder)? {
            let path = entry?.path();
            if !wanted.contains(&path) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    fn code(&self, name: &str, digest: Option<&Digest>) -> Result<strategy::Code, String> {
        let Some(digest) = digest else {
            return self.built_in.get(name).ok_or("this release has no such built-in strategy")?.code(&self.sandbox);
        };
        if let Some(plugin) = self.file_with(digest) {
            return plugin.code(&self.sandbox);
        }
        let path = self.kept_path(digest);
        let kept = read_file(&path).ok().filter(|kept| kept.digest == *digest).ok_or_else(|| {
            format!(
                "its kept copy {} is missing or damaged; put that version back in the plugin folder",
                path.display()
            )
        })?;
        kept.code(&self.sandbox)
    }

    /// Starts a strategy for one placement. This may compile, so keep it off the request path.
    pub async fn strategy(
        &self,
        name: &str,
        digest: Option<&Digest>,
        shards: &[ShardId],
        params: &serde_json::Value,
    ) -> Result<Strategy> {
        let code = self.code(name, digest);
        let code = code.map_err(|problem| Code::PluginFailed.error(format!("strategy `{name}`: {problem}")))?;
        Strategy::start(name, code, self.sandbox.clone(), shards, params, self.limits.strategy_timeout).await
    }
}

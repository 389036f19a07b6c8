//! Plugins on a shared log. The log says which there are, and has their bytes. Each node serves them from a mirror in
//! its data folder, and its own plugin folder is one more way to put them into the log.

use super::{Nodes, Question};
use crate::config::{Config, SharedLog};
use crate::error::{Code, Error, Result, excerpt, printable};
use crate::ids::{Digest, VersionId};
use crate::log::{Layout, Log, SharedPlugin, Wait, plugins_in_log};
use crate::plugins::{Archive, Folder, POLL, Package, Plugins, Stamps, Version, blocking};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Notify};
use tokio::time::sleep;

/// Held while the log's plugins or components change.
const LOCK: &str = "plugins";
const PAST_VERSIONS: usize = 32;
/// How long to wait for another node to compile an upload.
const COMPILE_WAIT: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_secs(1);
const TIDY_INTERVAL: Duration = Duration::from_secs(60);
const PAGE: usize = 1000;

/// Asks a node to update its mirror. It answers once its plugins are those of the log.
#[derive(Serialize, Deserialize)]
struct Mirror;

impl Question for Mirror {
    const NAME: &str = "mirror-plugins";
    type Answer = ();
}

#[derive(Serialize, Deserialize)]
struct LoadedVersions;

impl Question for LoadedVersions {
    const NAME: &str = "loaded-versions";
    type Answer = Vec<VersionId>;
}

#[async_trait::async_trait]
impl Archive for Log {
    async fn store(&self, Package { id, code, grants }: &Package) -> Result<()> {
        let (_alone, present) = (self.lock(LOCK).await?, self.components().await?);
        let parts = [(&id.digest, code)].into_iter().chain(id.grants.as_ref().zip(grants.as_ref()));
        let missing = parts.filter(|(digest, _)| !present.contains(digest));
        self.write(Wait::Durable, |batch| missing.for_each(|(digest, bytes)| batch.component(digest, Some(bytes))))
            .await;
        Ok(())
    }

    async fn fetch(&self, digest: &Digest) -> Result<Vec<u8>> {
        let bytes = self.component(digest).await?.filter(|bytes| Digest::of(bytes) == *digest);
        bytes.ok_or_else(|| Code::PluginUnavailable.error(format!("the log has no whole copy of {digest}")))
    }
}

pub struct SharedPlugins {
    pub plugins: Arc<Plugins>,
    log: Arc<Log>,
    nodes: Arc<Nodes>,
    /// The user's own plugin folder.
    folder: Folder,
    mirrored: Mutex<BTreeMap<String, Digest>>,
    news: Notify,
}

/// The files of the user's folder that have been dealt with.
#[derive(Default)]
struct Taken {
    stamps: Stamps,
    digests: BTreeMap<String, Digest>,
}

/// Fills `view` with the plugins that a node would serve after its start: the log's, and the new ones in its folder.
pub async fn preview_plugins(config: &Config, settings: &SharedLog, view: &Path) -> anyhow::Result<()> {
    let (own, view) = (Folder(config.server.plugin_dir.clone()), Folder(view.into()));
    let mut stamps = own.stamps()?;
    for (name, SharedPlugin { past, .. }, code) in plugins_in_log(settings).await? {
        let is_old = |stamp: &_| own.read(&name, *stamp).is_ok_and(|file| past.contains(&Digest::of(file)));
        if stamps.get(&name).is_none_or(is_old) {
            stamps.remove(&name);
            code.map(|code| view.write(&name, &code)).transpose()?;
        }
    }
    for file in stamps.keys().map(|name| format!("{name}.wasm")) {
        std::os::unix::fs::symlink(std::path::absolute(own.0.join(&file))?, view.0.join(file))?;
    }
    Ok(())
}

impl SharedPlugins {
    pub async fn open(config: &Config, log: Arc<Log>, nodes: Arc<Nodes>) -> anyhow::Result<Arc<Self>> {
        let (plugins, folder) =
            (Plugins::open(config, Some(log.clone())).await?, Folder(config.server.plugin_dir.clone()));
        let shared = Arc::new(Self { plugins, log, nodes, folder, mirrored: Mutex::default(), news: Notify::new() });
        shared.nodes.answer(&shared, async |shared, Mirror| shared.mirror().await);
        shared.nodes.answer(&shared, async |shared, LoadedVersions| Ok(shared.plugins.loaded()));
        // Compiling must not hold up requests.
        let hear = async |shared: Arc<Self>| {
            shared.news.notify_one();
            Ok(())
        };
        shared.nodes.follow(&shared, hear).await?;
        shared.mirror().await?;
        let (stamps, mut taken) = (shared.stamps().await?, Taken::default());
        shared.take_in(&stamps, &stamps, &mut taken, true).await?;
        tokio::spawn(shared.clone().follow_log());
        tokio::spawn(shared.clone().follow_folder(taken));
        tokio::spawn(shared.clone().tidy_for_ever());
        Ok(shared)
    }

    async fn mirror(&self) -> Result<()> {
        let mut mirrored = self.mirrored.lock().await;
        let wanted =
            self.log.shared_plugins().await?.into_iter().filter_map(|(name, plugin)| Some((name, plugin.digest?)));
        let (wanted, mut changes) = (BTreeMap::from_iter(wanted), BTreeMap::new());
        for (name, digest) in &wanted {
            let is_new = mirrored.get(name) != Some(digest);
            changes.insert(name.clone(), if is_new { Some(self.log.fetch(digest).await?) } else { None });
        }
        self.plugins
            .mirror(changes)
            .await
            .map_err(|error| Code::Internal.error(format!("cannot copy the log's plugins: {error:#}")))?;
        *mirrored = wanted;
        Ok(())
    }

    async fn follow_log(self: Arc<Self>) {
        loop {
            self.news.notified().await;
            while let Err(problem) = self.mirror().await {
                tracing::warn!("{problem}");
                sleep(RETRY).await;
            }
        }
    }

    /// Gives the log a plugin's new code, or none. Says whether it had any before.
    async fn publish(&self, name: &str, code: Option<&[u8]>) -> Result<bool> {
        let alone = self.log.lock(LOCK).await?;
        let SharedPlugin { digest: old, mut past } = self.log.shared_plugins().await?.remove(name).unwrap_or_default();
        let digest = code.map(Digest::of);
        if digest != old {
            past.retain(|earlier| Some(earlier) != digest.as_ref());
            past.extend(old.clone());
            past.drain(..past.len().saturating_sub(PAST_VERSIONS));
            let write = self.log.write(Wait::Durable, |batch| {
                digest.iter().for_each(|digest| batch.component(digest, code));
                batch.share_plugin(name, &SharedPlugin { digest, past });
            });
            write.await;
        }
        drop(alone);
        let (own, others) = tokio::join!(self.mirror(), self.nodes.poll(COMPILE_WAIT, &Mirror));
        let is_late = |error: Error| error.context("the log has the change, but not every node yet");
        others.into_iter().map(|(_, mirrored)| mirrored).chain([own]).collect::<Result<()>>().map_err(is_late)?;
        Ok(old.is_some())
    }

    /// As [`Plugins::put`], on every node.
    pub async fn put(&self, name: &str, code: Vec<u8>, dry_run: bool) -> Result<Arc<Version>> {
        let version = self.plugins.put(name, code.clone(), true).await?;
        if !dry_run {
            self.publish(name, Some(&code)).await?;
            self.plugins.note_rejected(name, None);
        }
        Ok(version)
    }

    /// As [`Plugins::delete`], on every node.
    pub async fn delete(&self, name: &str, dry_run: bool) -> Result<()> {
        self.mirror().await?;
        self.plugins.delete(name, true).await?;
        match dry_run || self.publish(name, None).await? {
            true => Ok(()),
            false => Err(Code::NotFound.error(format!("`{}` has just been deleted", excerpt(name)))),
        }
    }

    async fn stamps(&self) -> Result<Stamps> {
        let folder = self.folder.clone();
        let unreadable =
            |error| Code::Internal.error(format!("cannot read the plugin folder {}: {error}", self.folder.0.display()));
        blocking(move || folder.stamps()).await.map_err(unreadable)
    }

    async fn take_file(&self, name: &str, code: Vec<u8>, is_start: bool) -> Result<()> {
        let (digest, known) = (Digest::of(&code), self.log.shared_plugins().await?.remove(name).unwrap_or_default());
        if is_start && known.past.contains(&digest) {
            tracing::warn!(
                plugin = name,
                "the log has replaced or deleted this file's version; touch the file to go back to it"
            );
        } else if known.digest != Some(digest) {
            self.put(name, code, false).await?;
        }
        Ok(())
    }

    /// Takes in the files that have not changed between the two listings.
    async fn take_in(&self, before: &Stamps, now: &Stamps, taken: &mut Taken, is_start: bool) -> Result<()> {
        let is_gone = |name: &&String| !now.contains_key(*name) && !before.contains_key(*name);
        for name in Vec::from_iter(taken.stamps.keys().filter(is_gone).cloned()) {
            let current = self.log.shared_plugins().await?.remove(&name).and_then(|plugin| plugin.digest);
            if current.is_some() && current.as_ref() == taken.digests.get(&name) {
                self.publish(&name, None).await?;
            }
            self.plugins.note_rejected(&name, None);
            taken.stamps.remove(&name);
            taken.digests.remove(&name);
        }
        for (name, stamp) in now.iter().filter(|(name, stamp)| before.get(*name) == Some(stamp)) {
            if taken.stamps.get(name) == Some(stamp) {
                continue;
            }
            let (folder, file, seen) = (self.folder.clone(), name.clone(), *stamp);
            let outcome = async {
                let code = blocking(move || folder.read(&file, seen))
                    .await
                    .map_err(|error| Code::InvalidPlugin.error(error))?;
                let digest = Digest::of(&code);
                self.take_file(name, code, is_start).await.map(|()| digest)
            };
            match outcome.await {
                Ok(digest) => {
                    taken.digests.insert(name.clone(), digest);
                    self.plugins.note_rejected(name, None);
                }
                Err(problem) if problem.retryable => return Err(problem),
                Err(problem) => {
                    tracing::warn!("{}", printable(&format!("the plugin file {name}.wasm is left out: {problem}")));
                    self.plugins.note_rejected(name, Some(problem.message));
                }
            }
            taken.stamps.insert(name.clone(), *stamp);
        }
        Ok(())
    }

    async fn follow_folder(self: Arc<Self>, mut taken: Taken) {
        let (mut before, mut complaint) = (taken.stamps.clone(), None);
        loop {
            sleep(POLL).await;
            let round = async {
                let now = self.stamps().await?;
                self.take_in(&std::mem::replace(&mut before, now.clone()), &now, &mut taken, false).await
            };
            let problem = round.await.err();
            problem.iter().filter(|_| problem != complaint).for_each(|problem| tracing::warn!("{problem}"));
            complaint = problem;
        }
    }

    /// A version is loaded before it is stored or recorded, so the nodes are asked before the log is read.
    async fn needed(&self) -> Result<BTreeSet<Digest>> {
        let mut versions = [self.nodes.ask_all(&LoadedVersions).await?.concat(), self.plugins.loaded()].concat();
        for placement in self.log.placements().await?.values() {
            versions.extend(placement.layouts().filter_map(Layout::version));
        }
        let mut before = None;
        while let page @ [.., last] = &self.log.sagas_before(false, before.as_ref(), PAGE).await?[..] {
            before = Some(last.id.serial());
            versions
                .extend(BTreeSet::from_iter(page.iter().flat_map(|saga| saga.versions.values().flatten().cloned())));
        }
        let current = self.log.shared_plugins().await?.into_values().filter_map(|plugin| plugin.digest);
        Ok(versions.into_iter().flat_map(|id| [Some(id.digest), id.grants]).flatten().chain(current).collect())
    }

    async fn tidy(&self) -> Result<()> {
        let (_alone, mut stored) = (self.log.lock(LOCK).await?, self.log.components().await?);
        self.nodes.catch_up().await?;
        // A node that is still starting cannot be asked which versions it needs.
        let (roster, current) = (self.nodes.roster(), self.log.shared_plugins().await?);
        stored.retain(|digest| current.values().all(|plugin| plugin.digest.as_ref() != Some(digest)));
        if !stored.is_empty() && roster.cards.len() == roster.members.present.len() {
            let needed = self.needed().await?;
            stored.retain(|digest| !needed.contains(digest));
            self.log.write(Wait::Visible, |batch| stored.iter().for_each(|digest| batch.component(digest, None))).await;
        }
        Ok(())
    }

    async fn tidy_for_ever(self: Arc<Self>) {
        self.nodes.until_leader().await;
        loop {
            sleep(TIDY_INTERVAL).await;
            if let Err(problem) = self.tidy().await {
                tracing::debug!("old versions of plugins stay in the log for now: {problem}");
            }
        }
    }
}

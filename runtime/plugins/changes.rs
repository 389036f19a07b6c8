//! Follows changes to the plugin folder, and makes them on request.
//!
//! The folder is polled. Notifications miss what happens behind a symlink, on a network file system,
//! or to the folder itself, and would still need a poll to tell when a slow copy has ended.

use super::folder::{Stamp, Stamps, check_name};
use super::kept::Active;
use super::version::{Package, Version};
use super::{LARGE_BYTES, Plugins, Slot, blocking};
use crate::error::{Code, Result, excerpt, printable, shorten};
use anyhow::Context;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{AcquireError, SemaphorePermit};

/// A change counts once two polls in a row have seen the same.
pub const POLL: Duration = Duration::from_millis(100);

const RETRY: Duration = Duration::from_secs(2);
const NAME_TAKEN: &str = "a built-in strategy has this name; rename the file";

fn describe(error: &anyhow::Error) -> String {
    shorten(&format!("{error:#}"), 2000)
}

impl Plugins {
    /// A small plugin never waits behind a large one.
    async fn turn_to_compile(&self, size: u64) -> Result<SemaphorePermit<'_>, AcquireError> {
        self.compilers[usize::from(size > LARGE_BYTES)].acquire().await
    }

    async fn load_own(&self, name: &str, package: &Arc<Package>) -> anyhow::Result<Arc<Version>> {
        let version = self.loader.load(name, package).await?;
        anyhow::ensure!(
            (version.operation.is_none() && version.handler.is_none()) || !Self::is_built_in_operation(name),
            "a built-in operation has this name"
        );
        Ok(version)
    }

    fn announce(&self) {
        self.changes.send_replace(());
    }

    /// Call with `changing` held, so that `tidy` does not run beside it.
    async fn keep(&self, package: &Arc<Package>) -> anyhow::Result<()> {
        if let Some(archive) = &self.archive {
            return archive
                .store(package)
                .await
                .map_err(std::io::Error::other)
                .context("cannot keep a copy of it in the log");
        }
        let Some(kept) = self.kept.clone() else { return Ok(()) };
        let package = package.clone();
        blocking(move || kept.keep(&package)).await.context("cannot keep a copy of it in the data folder")
    }

    fn activate(&self, stamp: Stamp, version: Arc<Version>) {
        let slot = Slot { stamp, active: Some(version.clone()), problem: None, retry: None, loading: None };
        let before = self.slots.lock().insert(version.name().into(), slot).and_then(|slot| slot.active);
        if before.is_none_or(|before| before.id != version.id) {
            tracing::info!(plugin = version.name(), digest = %version.id.digest, "the plugin is active");
        }
        self.announce();
    }

    async fn fail(&self, name: &str, error: &anyhow::Error) {
        let mut active = self.slots.lock().get(name).and_then(|slot| slot.active.clone());
        // A restart does not take the last good version out of service either.
        if active.is_none()
            && let Some(id) = self.kept.as_ref().and_then(|kept| kept.last_active(name))
        {
            active = self.kept_version(name, &id).await.ok();
        }
        // A granted file may yet appear, and a full disk may be cleared.
        let retry = error.root_cause().is::<std::io::Error>().then(|| Instant::now() + RETRY);
        let (problem, remedy) =
            (describe(error), if active.is_some() { ", so its last good version stays" } else { "" });
        if let Some(slot) = self.slots.lock().get_mut(name) {
            if slot.problem.as_ref() != Some(&problem) {
                tracing::warn!(
                    "{}",
                    printable(&format!("the plugin file {name}.wasm cannot be used{remedy}: {problem}"))
                );
            }
            *slot = Slot { stamp: slot.stamp, active, problem: Some(problem), retry, loading: None };
        }
        self.announce();
    }

    async fn load_file(self: Arc<Self>, name: String, stamp: Stamp) {
        let loaded = async {
            anyhow::ensure!(!Self::is_built_in_strategy(&name), NAME_TAKEN);
            let _turn = self.turn_to_compile(stamp.size).await?;
            let (folder, file) = (self.folder.clone(), name.clone());
            let package = self.loader.pack(&name, blocking(move || folder.read(&file, stamp)).await?).await?;
            Ok((self.load_own(&name, &package).await?, package))
        };
        let loaded = loaded.await;
        let _changing = self.changing.lock().await;
        if self.slots.lock().get(&name).is_none_or(|slot| slot.stamp != stamp) {
            return;
        }
        let kept = async {
            let (version, package) = loaded?;
            self.keep(&package).await.map(|()| version)
        };
        match kept.await {
            Ok(version) => self.activate(stamp, version),
            Err(error) => self.fail(&name, &error).await,
        }
    }

    /// Acts on the files that have not changed between the two listings. Call it with `changing` held.
    fn follow(self: &Arc<Self>, before: &Stamps, now: &Stamps) {
        let mut slots = self.slots.lock();
        for (name, _) in slots.extract_if(.., |name, _| !now.contains_key(name) && !before.contains_key(name)) {
            tracing::info!(plugin = name, "the plugin's file is gone");
            self.announce();
        }
        for (name, stamp) in now.iter().filter(|(name, stamp)| before.get(*name) == Some(stamp)) {
            let same = slots.get(name).filter(|slot| slot.stamp == *stamp);
            if same.is_none_or(|slot| slot.retry.is_some_and(|retry| retry <= Instant::now())) {
                let problem = same.and_then(|slot| slot.problem.clone());
                // Dropping the handle of an earlier load stops its compiler.
                let active = slots.remove(name).and_then(|slot| slot.active);
                let loading = Some(super::Task::new(tokio::spawn(self.clone().load_file(name.clone(), *stamp))));
                slots.insert(name.clone(), Slot { stamp: *stamp, active, problem, retry: None, loading });
            }
        }
    }

    async fn stamps(&self) -> anyhow::Result<Stamps> {
        let folder = self.folder.clone();
        let unreadable = || format!("cannot read the plugin folder {}", self.folder.0.display());
        blocking(move || folder.stamps()).await.with_context(unreadable)
    }

    /// Loads what is in the folder now. A file that fails is listed, and stops nothing.
    pub(super) async fn load_folder(self: &Arc<Self>) -> anyhow::Result<()> {
        let (mut changes, changing) = (self.changes.subscribe(), self.changing.lock().await);
        let stamps = self.stamps().await?;
        self.follow(&stamps, &stamps);
        drop(changing);
        while self.slots.lock().values().any(|slot| slot.loading.is_some()) {
            changes.changed().await?;
        }
        Ok(())
    }

    /// Makes the folder hold just these plugins, and loads them. One without code stays as it is.
    pub async fn mirror(self: &Arc<Self>, plugins: BTreeMap<String, Option<Vec<u8>>>) -> anyhow::Result<()> {
        let folder = self.folder.clone();
        let copy = move || {
            let present = folder.stamps()?;
            for name in present.keys().filter(|name| !plugins.contains_key(*name)) {
                folder.remove(name)?;
            }
            for (name, code) in plugins.iter().filter_map(|(name, code)| Some((name, code.as_ref()?))) {
                check_name(name)?;
                if present.get(name).and_then(|stamp| folder.read(name, *stamp).ok()).as_ref() != Some(code) {
                    folder.write(name, code)?;
                }
            }
            anyhow::Ok(())
        };
        blocking(copy).await?;
        self.load_folder().await
    }

    /// Follows the folder from now on. It also deletes the copy of any version that nothing holds, so
    /// everything that the log says is in use must have been loaded first.
    pub async fn watch(self: Arc<Self>) {
        let (mut before, mut tidied, mut complaint) = (self.stamps().await.unwrap_or_default(), None, None);
        loop {
            tokio::time::sleep(POLL).await;
            let _changing = self.changing.lock().await;
            let round = async {
                let now = self.stamps().await?;
                self.follow(&before, &now);
                before = now;
                let in_use = BTreeSet::from_iter(self.loaded());
                let state = (self.active_ids(), in_use, self.loader.compiler.compiled());
                if tidied.as_ref() != Some(&state) {
                    self.tidy(state.0.clone(), state.1.clone()).await?;
                    tidied = Some(state);
                }
                Ok(())
            };
            let problem = round.await.err().as_ref().map(describe);
            if let Some(problem) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("{problem}");
            }
            complaint = problem;
        }
    }

    fn active_ids(&self) -> Active {
        self.slots
            .lock()
            .iter()
            .filter_map(|(name, slot)| Some((name.clone(), slot.active.as_ref()?.id.clone())))
            .collect()
    }

    async fn tidy(&self, active: Active, in_use: BTreeSet<super::VersionId>) -> anyhow::Result<()> {
        let (kept, compiler) = (self.kept.clone(), self.loader.compiler.clone());
        let tidy = move || {
            compiler.trim(&in_use.iter().map(|id| id.digest.clone()).collect());
            kept.map_or(Ok(()), |kept| kept.tidy(active, &in_use))
        };
        blocking(tidy).await.context("cannot tidy the kept copies of plugins")
    }

    /// Runs a change to its end even if the client leaves, so that the folder and the slots agree.
    async fn carry_out(&self, change: impl Future<Output = anyhow::Result<bool>> + Send + 'static) -> Result<bool> {
        let outcome = tokio::spawn(change).await.map_err(anyhow::Error::from).flatten();
        let folder = self.folder.0.display();
        outcome.map_err(|error| Code::Internal.error(format!("cannot change the plugin folder {folder}: {error:#}")))
    }

    /// Loads `code`, and unless this is a dry run, writes it to the folder and makes it active.
    pub async fn put(self: &Arc<Self>, name: &str, code: Vec<u8>, dry_run: bool) -> Result<Arc<Version>> {
        check_name(name)?;
        if Self::is_built_in_strategy(name) {
            return Err(Code::ReservedName.error(format!("`{name}` is a built-in strategy; choose another name")));
        }
        let loaded = async {
            let _turn = self.turn_to_compile(code.len() as u64).await?;
            let package = self.loader.pack(name, code).await?;
            Ok((self.load_own(name, &package).await?, package))
        };
        let unusable = |error| Code::InvalidPlugin.error(format!("`{name}` cannot be used: {}", describe(&error)));
        let (version, package) = loaded.await.map_err(unusable)?;
        if !dry_run {
            let (plugins, version) = (self.clone(), version.clone());
            self.carry_out(async move {
                let _changing = plugins.changing.lock().await;
                plugins.keep(&package).await?;
                let (folder, name) = (plugins.folder.clone(), version.name().to_owned());
                plugins.activate(blocking(move || folder.write(&name, &package.code)).await?, version);
                Ok(true)
            })
            .await?;
        }
        Ok(version)
    }

    /// Removes a plugin's file. The versions that are in use stay available.
    pub async fn delete(self: &Arc<Self>, name: &str, dry_run: bool) -> Result<()> {
        let (plugins, file) = (self.clone(), name.to_owned());
        let was_there = self.carry_out(async move {
            if dry_run {
                return Ok(plugins.stamps().await?.contains_key(&file));
            }
            let _changing = plugins.changing.lock().await;
            let (folder, name) = (plugins.folder.clone(), file.clone());
            let was_there = blocking(move || folder.remove(&name)).await?;
            if plugins.slots.lock().remove(&file).is_some() {
                tracing::info!(plugin = file, "the plugin is deleted");
                plugins.announce();
            }
            Ok(was_there)
        });
        match was_there.await? {
            true => Ok(()),
            false if Self::is_built_in_strategy(name) || Self::is_built_in_operation(name) => {
                Err(Code::ReservedName.error(format!("`{name}` is a built-in plugin, and cannot be deleted")))
            }
            false => Err(Code::NotFound.error(format!("the plugin folder has no `{}`", excerpt(name)))),
        }
    }
}

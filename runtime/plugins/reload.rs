//! Gives the plugins the grants and limits of a reloaded config.

use super::grants::Grants;
use super::{Plugins, blocking};
use crate::config;
use anyhow::Context;
use std::time::{Duration, Instant};

/// How long a reload waits for the plugins that get a new version. Their code has been compiled before.
const RELOAD_WAIT: Duration = Duration::from_secs(30);

impl Plugins {
    /// Lists the plugins whose `env` or `files` differ. These are part of a version, so such a plugin gets a new one.
    fn regranted(&self, new: &config::Plugins) -> Vec<String> {
        let old = self.loader.settings.get();
        let differs =
            |name: &&String| (&old.get(name).env, &old.get(name).files) != (&new.get(name).env, &new.get(name).files);
        self.slots.lock().keys().filter(differs).cloned().collect()
    }

    pub async fn check_reload(&self, new: &config::Plugins) -> anyhow::Result<()> {
        for name in self.regranted(new) {
            let settings = new.get(&name).clone();
            blocking(move || Grants::read(&settings).map(drop)).await.with_context(|| format!("plugin `{name}`"))?;
        }
        Ok(())
    }

    pub async fn reload(&self, new: &config::Plugins) {
        let (names, mut changes, changing) = (self.regranted(new), self.changes(), self.changing.lock().await);
        self.loader.settings.set(new.clone());
        self.loader.refresh_settings();
        let asked = Some(Instant::now());
        self.slots.lock().iter_mut().filter(|(name, _)| names.contains(name)).for_each(|(_, slot)| slot.retry = asked);
        drop(changing);
        let is_due = || {
            self.slots
                .lock()
                .iter()
                .any(|(name, slot)| names.contains(name) && (slot.retry == asked || slot.loading.is_some()))
        };
        let _ = tokio::time::timeout(RELOAD_WAIT, async { while is_due() && changes.changed().await.is_ok() {} }).await;
    }
}

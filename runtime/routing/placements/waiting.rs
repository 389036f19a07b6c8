//! What a change to the plugins means for the tables: one that waits may be served, and one that is
//! served may have a change pending.

use super::placed::Placed;
use super::registry::Placements;
use crate::config;
use crate::error::{Result, printable};
use crate::plugins::{Strategy, Version};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// A strategy may have failed to start only because the machine was busy.
const RETRY: Duration = Duration::from_secs(30);
/// How long a reply about a plugin waits for its tables.
const CATCH_UP: Duration = Duration::from_secs(10);

impl Placements {
    fn is_due(&self, table: &Placed) -> bool {
        self.configured
            .get()
            .get(&table.name)
            .is_some_and(|configured| table.may_stop_waiting(configured, &self.plugins))
    }

    /// Gives a waiting table another try, once its plugin has changed or some time has passed.
    pub(super) fn try_again_later(self: &Arc<Self>, table: Arc<Placed>) {
        let placements = self.clone();
        tokio::spawn(async move {
            let mut changes = placements.plugins.changes();
            let changed = async { while !placements.is_due(&table) && changes.changed().await.is_ok() {} };
            let _ = timeout(RETRY, changed).await;
            let Some(configured) = placements.configured.get().get(&table.name).cloned() else { return };
            let others = placements.tables.read().clone();
            let Ok(fresh) = Placed::fresh(&table.name, &configured, &placements.plugins, &others).await else { return };
            let Ok(changing) = placements.begin_change().await else {
                tokio::time::sleep(CATCH_UP).await;
                return placements.try_again_later(table);
            };
            if table.is_current() {
                let is_served = fresh.waiting.is_none();
                placements.replace(changing, &table.name, Some(fresh)).await;
                if is_served {
                    tracing::info!("table `{}` has its strategy, and is served", table.name);
                }
            }
        });
    }

    /// Waits until the tables that wait for a plugin, or for any, have tried its latest version.
    pub async fn caught_up(&self, plugin: Option<&str>) {
        let mut replaced = self.replaced.subscribe();
        let is_behind =
            |table: &Arc<Placed>| plugin.is_none_or(|name| table.plugin() == Some(name)) && self.is_due(table);
        let done = async { while self.list().iter().any(is_behind) && replaced.changed().await.is_ok() {} };
        let _ = timeout(CATCH_UP, done).await;
    }

    /// Whether a version would start with what the config says of a table.
    pub async fn rehearse(&self, table: &str, version: &Arc<Version>) -> Result<()> {
        if let Some(config::Table::Sharded { strategy, params, shards, .. }) = self.configured.get().get(table)
            && strategy == version.name()
        {
            Strategy::start(version.clone(), shards, params).await?;
        }
        Ok(())
    }

    /// Logs which tables wait or have a change pending, apart from what was `told` before.
    fn tell(&self, told: &[String]) -> Vec<String> {
        let news = |table: Arc<Placed>| match (table.check_ready(), self.pending(&table)) {
            (Err(waiting), _) => Some(waiting.message),
            (Ok(()), pending) => pending.map(|_| {
                let name = &table.name;
                format!("table `{name}` keeps its recorded placement; the change in its config or plugin is pending")
            }),
        };
        let news: Vec<_> = self.list().into_iter().filter_map(news).collect();
        news.iter().filter(|line| !told.contains(line)).for_each(|line| tracing::warn!("{}", printable(line)));
        news
    }

    pub(super) fn follow_plugins(self: &Arc<Self>) {
        let (placements, mut changes, mut replaced) = (self.clone(), self.plugins.changes(), self.replaced.subscribe());
        let mut told = self.tell(&[]);
        self.list().into_iter().filter(|table| table.waiting.is_some()).for_each(|table| self.try_again_later(table));
        tokio::spawn(async move {
            while tokio::select! { seen = changes.changed() => seen.is_ok(), seen = replaced.changed() => seen.is_ok() }
            {
                told = placements.tell(&told);
            }
        });
    }
}

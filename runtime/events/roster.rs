//! Makes the subscriptions and sources that run be those of a config, at start and at a reload.

use super::Events;
use super::letters::Letters;
use super::source::Source;
use super::subscription::Subscription;
use super::targets::{Target, new_secret};
use crate::config::Config;
use crate::log::{BackfillRecord, SubscriptionRecord, Wait};
use anyhow::Context;
use std::collections::BTreeMap;
use std::sync::Arc;

fn fresh(has_backfill: bool) -> SubscriptionRecord {
    let backfill = if has_backfill { BackfillRecord::Wanted } else { BackfillRecord::None };
    SubscriptionRecord { paused: false, secret: new_secret(), backfill }
}

impl Events {
    pub async fn check_roster(&self, config: &Config) -> anyhow::Result<()> {
        let records = self.coordinator.log.subscriptions().await?;
        for settings in &config.subscriptions {
            let name = &settings.name;
            let has_none = records.get(name).is_some_and(|record| matches!(record.backfill, BackfillRecord::None));
            anyhow::ensure!(
                !(has_none && settings.backfill.is_some()),
                "subscription `{name}` has started without a backfill; give it a new name to have one"
            );
            Target::new(settings, &new_secret(), &self.stopping).with_context(|| format!("subscription `{name}`"))?;
        }
        Ok(())
    }

    /// Stops the subscriptions and sources that differ from the config. Returns once their deliveries have ended and
    /// their progress is logged.
    async fn stop_those_that_differ(&self, config: &Config) {
        let (subscriptions, sources) = (self.subscriptions.get(), self.sources.get());
        let old = Vec::from_iter(subscriptions.values().filter(|old| !config.subscriptions.contains(&old.settings)));
        sources.values().filter(|old| !config.sources.contains(&old.settings)).for_each(|old| old.stopping.cancel());
        old.iter().for_each(|old| old.stopping.cancel());
        for old in old {
            old.serving.close();
            old.serving.wait().await;
        }
    }

    /// Changes the running subscriptions and sources. `meanwhile` runs when the old ones have stopped, and the new ones
    /// have not started. This must not be cancelled.
    pub async fn change_roster(
        self: &Arc<Self>,
        config: &Config,
        meanwhile: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        if self.leading.is_cancelled() {
            return self.run_roster(config, meanwhile).await;
        }
        self.settings.set(config.events.clone());
        meanwhile.await;
        Ok(())
    }

    pub(super) async fn run_roster(
        self: &Arc<Self>,
        config: &Config,
        meanwhile: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let (log, floors) = (&self.coordinator.log, self.floors.lock().await);
        self.stop_those_that_differ(config).await;
        self.settings.set(config.events.clone());
        // Wake the tasks that wait for fewer dead letters, so that they look at the new limit.
        self.letters.lock().values().for_each(|letters| letters.count.send_modify(|_| {}));
        meanwhile.await;

        let (mut records, mut started) = (log.subscriptions().await?, Vec::new());
        let (mut subscriptions, mut sources) = ((*self.subscriptions.get()).clone(), (*self.sources.get()).clone());
        subscriptions.retain(|_, old| !old.stopping.is_cancelled());
        sources.retain(|_, old| !old.stopping.is_cancelled());
        let (mut new_subscriptions, mut new_sources) = (BTreeMap::new(), BTreeMap::new());
        for settings in config.subscriptions.iter().filter(|settings| !subscriptions.contains_key(&settings.name)) {
            let record = records.entry(settings.name.clone()).or_insert_with(|| fresh(settings.backfill.is_some()));
            if matches!(record.backfill, BackfillRecord::Wanted) && settings.backfill.is_none() {
                record.backfill = BackfillRecord::None;
            }
            new_subscriptions
                .insert(settings.name.clone(), Arc::new(Subscription::new(settings, record.clone(), self)?));
            started.push(&settings.name);
        }
        for settings in config.sources.iter().filter(|settings| !sources.contains_key(&settings.name)) {
            records.entry(settings.name.clone()).or_insert_with(|| fresh(false));
            new_sources.insert(settings.name.clone(), Arc::new(Source::new(settings, self.stopping.child_token())));
            started.push(&settings.name);
        }
        log.write(Wait::Durable, |batch| started.iter().for_each(|name| batch.subscription(name, &records[*name])))
            .await;
        for name in records.keys().filter(|name| self.letters(name).is_err()) {
            let letters = Letters::new(log.count_dead_letters(name).await?);
            self.letters.lock().insert(name.clone(), Arc::new(letters));
        }
        subscriptions.extend(new_subscriptions.clone());
        sources.extend(new_sources.clone());
        // Nothing may fail from here on, or these would count as running and never start.
        self.subscriptions.set(subscriptions);
        self.sources.set(sources);
        for name in records.keys().filter(|name| !self.is_configured(name)) {
            tracing::warn!(
                "`{name}` has left the config, and its events are kept until `shardwright events forget {name}`"
            );
        }
        for (shard, floor) in &*floors {
            let head = *self.heads[shard].position.borrow();
            while let Err(problem) = self.enrol_on(shard, head.unwrap_or(*floor)).await {
                tracing::warn!("a new subscription cannot start yet: {problem}");
                tokio::time::sleep(super::REST).await;
            }
        }
        for subscription in new_subscriptions.into_values() {
            self.coordinator.tasks.track(subscription.serving.track_future(self.clone().serve(subscription.clone())));
        }
        for source in new_sources.into_values() {
            tokio::spawn(source.stopping.clone().run_until_cancelled_owned(self.clone().consume(source)));
        }
        Ok(())
    }
}

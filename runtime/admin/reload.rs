//! Applies a changed config to the running server. All that can refuse it does so before anything changes.

use super::access::{Access, Token};
use super::{Action, Admin};
use crate::config::{Changes, Config};
use crate::error::{Code, Result, printable};
use crate::sagas;
use std::sync::Arc;

struct Checked {
    config: Config,
    changes: Changes,
    access: Access,
    sagas: sagas::Settings,
}

impl Admin {
    async fn check_reload(&self) -> anyhow::Result<Checked> {
        let old = self.config.get();
        let (config, changes, access) = tokio::task::spawn_blocking(move || {
            let (config, changes) = old.reload()?;
            super::check(&config)?;
            let access = Access::load(&config, Token::find(&config.server.data_dir)?)?;
            anyhow::Ok((config, changes, access))
        })
        .await??;
        self.coordinator.plugins.check_reload(&config.plugins).await?;
        self.coordinator.router.placements.check_reload(&config).await?;
        self.events.check_roster(&config).await?;
        Ok(Checked { sagas: sagas::Settings::read(&config.sagas)?, config, changes, access })
    }

    async fn apply(&self, Checked { config, changes, access, sagas }: Checked) -> anyhow::Result<Changes> {
        self.set_access(&config, access)?;
        self.coordinator.settings.set(config.transactions);
        // A new subscription may need the new grants, tables and saga types, and an old subscription the old ones.
        let mut placed = Ok(());
        let meanwhile = async {
            self.coordinator.plugins.reload(&config.plugins).await;
            placed = self.coordinator.router.placements.reload(&config).await;
            self.sagas.reload(sagas);
        };
        self.events.change_roster(&config, meanwhile).await?;
        placed?;
        self.config.set(config);
        self.uniqueness.catch_up().await;
        self.needs_restart.lock().clone_from(&changes.needs_restart);
        Ok(changes)
    }

    pub async fn reload(self: &Arc<Self>) -> Result<Changes> {
        let admin = self.clone();
        self.coordinator
            .tasks
            .carry_out(async move {
                let _alone = admin.reloading.lock().await;
                let unchanged = |error| Code::InvalidConfig.error(format!("nothing was changed: {error:#}"));
                let checked = admin.check_reload().await.map_err(unchanged)?;
                let partly =
                    |error| Code::Internal.error(format!("the config is only partly applied; reload again: {error:#}"));
                admin.apply(checked).await.map_err(partly)
            })
            .await
    }

    pub async fn reload_for_signal(self: &Arc<Self>) {
        let entry = self
            .begin_action(Action {
                token: "SIGHUP",
                name: "reload_config",
                request: "SIGHUP".into(),
                reason: None,
                detail: None,
            })
            .await;
        let reloaded = self.reload().await;
        match &reloaded {
            Ok(changes) => tracing::info!("the config is reloaded: {}", printable(&changes.to_string())),
            Err(error) => tracing::error!("cannot reload the config: {}", printable(&error.message)),
        }
        self.end_action(entry, reloaded.as_ref().ok().map(Changes::to_string), reloaded.err().map(|error| error.code))
            .await;
    }
}

//! One look at everything, from which the status, the gauges and the alerts are made.

use super::problems::Problem;
use super::{Admin, Caller, Required, ShardView};
use crate::error::Result;
use crate::events::SubscriptionView;
use crate::ids::{LogId, TransactionId};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Serialize;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Survey {
    /// Then it has no shards and no subscriptions, since those need the log.
    pub is_log_stalled: bool,
    /// Those that have a database of their own.
    pub shards: Vec<ShardView>,
    pub subscriptions: Vec<SubscriptionView>,
    /// Oldest first.
    pub active: Vec<TransactionId>,
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    log_id: LogId,
    started_at: DateTime<Utc>,
    now: DateTime<Utc>,
    caller: Caller,
    ready: bool,
    active_transactions: usize,
    unfinished_sagas: usize,
    stuck_sagas: usize,
    event_backlog: u64,
    dead_letters: usize,
    problems: Vec<Problem>,
}

impl Admin {
    pub(super) async fn survey(&self) -> Result<Survey> {
        let active = self.coordinator.active();
        let stalled = async {
            while !self.is_log_stalled() {
                tokio::time::sleep(POLL).await;
            }
        };
        let read = async { Ok((self.shards().await?, self.events.subscription_views().await?)) };
        tokio::select! {
            biased;
            () = stalled => Ok(Survey { is_log_stalled: true, active, ..Survey::default() }),
            read = read => read.map(|(mut shards, subscriptions)| {
                shards.retain(|shard| shard.id == shard.database);
                Survey { is_log_stalled: false, shards, subscriptions, active }
            }),
        }
    }

    pub async fn status(&self, caller: Caller) -> Result<Status> {
        let survey = self.survey().await?;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION"),
            log_id: self.coordinator.log.id().clone(),
            started_at: self.started_at,
            ready: self.readiness(Required::All).ready,
            active_transactions: survey.active.len(),
            unfinished_sagas: self.sagas.unfinished(),
            stuck_sagas: self.sagas.stuck(0).0,
            event_backlog: survey.subscriptions.iter().map(|one| one.backlog).sum(),
            dead_letters: survey.subscriptions.iter().map(|one| one.dead_letters).sum(),
            problems: self.problems(&survey, caller.sees_data()).await,
            now: Utc::now(),
            caller,
        })
    }
}

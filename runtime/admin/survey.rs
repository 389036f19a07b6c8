//! One look at everything, from which the status, the gauges and the alerts are made.

use super::nodes::Workload;
use super::problems::Problem;
use super::{Admin, Caller, Required, ShardView};
use crate::error::{Code, Error, Result};
use crate::ids::{LogId, NodeId};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Serialize;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);
/// A read can lose the log a moment before the heartbeat does, and only that makes it a problem to report.
const NOTICE_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Survey {
    /// If the log is stalled, the survey has no shards and no subscriptions, since those need the log.
    pub is_log_stalled: bool,
    /// The shards that have a database of their own.
    pub shards: Vec<ShardView>,
    pub work: Workload,
    /// The other nodes that have not answered.
    pub silent: Vec<(NodeId, Error)>,
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    log_id: LogId,
    /// On a shared log, the node that has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<NodeId>,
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
    /// Surveys only this node's work.
    pub(super) async fn own_survey(&self) -> Result<Survey> {
        let stalled = async {
            while !self.is_log_stalled() {
                tokio::time::sleep(POLL).await;
            }
        };
        let read = async {
            let read: Result<_> = async { Ok((self.shards().await?, self.workload().await?)) }.await;
            if read.as_ref().is_err_and(|error| error.code == Code::LogUnavailable) {
                tokio::time::sleep(NOTICE_TIME).await;
            }
            read
        };
        tokio::select! {
            biased;
            () = stalled => Ok(Survey { is_log_stalled: true, work: self.workload_in_memory(), ..Survey::default() }),
            read = read => read.map(|(mut shards, work)| {
                shards.retain(|shard| shard.id == shard.database);
                Survey { shards, work, ..Survey::default() }
            }),
        }
    }

    pub(super) async fn survey(&self) -> Result<Survey> {
        let mut survey = self.own_survey().await?;
        if !survey.is_log_stalled {
            for (node, answer) in self.other_workloads().await {
                match answer {
                    Ok(work) => survey.work.add(work),
                    Err(error) => survey.silent.push((node, error)),
                }
            }
        }
        Ok(survey)
    }

    pub async fn status(&self, caller: Caller) -> Result<Status> {
        let survey = self.survey().await?;
        let Workload { active, unfinished_sagas, stuck_sagas, subscriptions, .. } = &survey.work;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION"),
            log_id: self.coordinator.log.id().clone(),
            node: self.coordinator.log.shared().map(|shared| shared.node),
            started_at: self.started_at,
            ready: self.readiness(Required::All).ready,
            active_transactions: active.len(),
            unfinished_sagas: *unfinished_sagas,
            stuck_sagas: *stuck_sagas,
            event_backlog: subscriptions.iter().map(|one| one.backlog).sum(),
            dead_letters: subscriptions.iter().map(|one| one.dead_letters).sum(),
            problems: self.problems(&survey, caller.sees_data()).await,
            now: Utc::now(),
            caller,
        })
    }
}

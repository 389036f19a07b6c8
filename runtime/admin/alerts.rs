//! Looks for problems at intervals, and tells the alert webhook of those that last, and of their end.

use super::problems::{Key, Kind, Problem, Severity};
use super::{Admin, age_of};
use crate::config::{Alerts, Config};
use crate::error::{Code, Result};
use crate::events::Webhook;
use crate::ids::{LogId, guid};
use crate::telemetry::METRICS;
use anyhow::Context;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const TIMEOUT: Duration = Duration::from_secs(10);

/// The problems that the webhook has accepted, and when it did.
type Told = BTreeMap<Key, (Problem, Instant)>;

#[derive(Serialize)]
struct Alert<'a> {
    /// A summary for chat services, which show this field.
    text: String,
    log_id: &'a LogId,
    firing: Vec<Problem>,
    resolved: Vec<Problem>,
}

pub(super) fn webhook(Alerts { webhook, secret, headers, .. }: &Alerts) -> anyhow::Result<Webhook> {
    let mut headers = headers.clone();
    headers.insert("Content-Type".into(), "application/json".into());
    Webhook::new(webhook, secret, &headers, TIMEOUT).context("[alerts]")
}

fn key(problem: &Problem) -> Key {
    (problem.kind, problem.subject.clone())
}

/// Chat services read `<…>` as a mention or a link.
fn text(firing: &[Problem], resolved: &[Problem]) -> String {
    let firing = firing
        .iter()
        .map(|problem| format!("Shardwright: {} ({}) {}", problem.summary, problem.subject, problem.remedy));
    let resolved =
        resolved.iter().map(|problem| format!("Shardwright, resolved: {} ({})", problem.summary, problem.subject));
    Vec::from_iter(firing.chain(resolved)).join("\n").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl Admin {
    async fn alert(&self, config: &Config, told: &mut Told) -> Result<()> {
        let survey = self.survey().await?;
        let problems = self.problems(&survey, false).await;
        let Some(alerts) = &config.alerts else { return Ok(()) };
        let is_due = |problem: &&Problem| {
            let stays = matches!(problem.kind, Kind::LogStalled | Kind::SagaStuck)
                || age_of(problem.since) >= config.admin.stuck_after;
            // The leader reports for all nodes, but each node reports its own loss of the log.
            let is_ours = self.coordinator.nodes.is_leader() || survey.is_log_stalled;
            problem.severity != Severity::Notice
                && is_ours
                && stays
                && told.get(&key(problem)).is_none_or(|(_, at)| at.elapsed() >= alerts.repeat)
        };
        let firing = Vec::from_iter(problems.iter().filter(is_due).cloned());
        // While the log hangs, no other problem can be seen.
        let is_gone =
            |old: &&Problem| !survey.is_log_stalled && problems.iter().all(|problem| key(problem) != key(old));
        let resolved = Vec::from_iter(told.values().map(|(problem, _)| problem).filter(is_gone).cloned());
        if firing.is_empty() && resolved.is_empty() {
            return Ok(());
        }
        let alert = Alert { text: text(&firing, &resolved), log_id: self.coordinator.log.id(), firing, resolved };
        let body = serde_json::to_string(&alert).map_err(|error| Code::Internal.error(error))?;
        let webhook = webhook(alerts).map_err(|error| Code::Internal.error(error))?;
        webhook.post(&guid(), &body, None).await?.map_or(Ok(()), |refusal| Err(refusal.error))?;
        alert.resolved.iter().for_each(|problem| drop(told.remove(&key(problem))));
        told.extend(alert.firing.into_iter().map(|problem| (key(&problem), (problem, Instant::now()))));
        Ok(())
    }

    /// The watch runs without a webhook too, so that each problem has the time when it was first seen.
    pub(super) async fn keep_watch(self: Arc<Self>) {
        let (mut told, mut has_failed) = (Told::new(), false);
        loop {
            tokio::time::sleep((self.config.get().admin.stuck_after / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            let sent = self.alert(&self.config.get(), &mut told).await;
            if let Err(problem) = &sent {
                METRICS.alert_failures.inc();
                if !has_failed {
                    tracing::warn!("cannot send an alert, and will try again: {problem}");
                }
            }
            has_failed = sent.is_err();
        }
    }
}

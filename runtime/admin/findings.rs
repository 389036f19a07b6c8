//! Looks through a survey for [`super::problems`].

use super::orphans::orphan_id;
use super::problems::{Key, Kind, Problem};
use super::survey::Survey;
use super::{Admin, ShardState, ShardView, TableState, age_of, millis};
use crate::error::{Error, counted, shorten};
use crate::events::{SubscriptionState, SubscriptionView};
use crate::rebalance::RebalanceState;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_OF_A_KIND: usize = 20;
/// The lost transactions that fit in a summary.
const MAX_NAMED: usize = 3;

#[derive(Default)]
pub(super) struct FirstSeen(Mutex<BTreeMap<Key, DateTime<Utc>>>);

/// The problems of one survey.
struct Findings {
    all: BTreeMap<Key, Problem>,
    stuck_after: Duration,
    with_data: bool,
}

fn spoken(age: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(age.as_secs().max(1)))
}

impl Findings {
    fn add(&mut self, kind: Kind, subject: impl ToString, age: Duration, summary: String) {
        let (subject, since) = (subject.to_string(), Utc::now() - age);
        let problem = Problem {
            kind,
            severity: kind.severity(),
            subject: subject.clone(),
            since,
            summary: shorten(&summary, 600),
            remedy: kind.remedy(),
        };
        self.all.entry((kind, subject)).or_insert(problem);
    }

    fn if_old(&self, age_ms: Option<u64>) -> Option<Duration> {
        age_ms.map(Duration::from_millis).filter(|age| *age >= self.stuck_after)
    }

    /// Words an error that may quote a row, and hides that data unless the caller may see it.
    fn cause(&self, mut error: Error) -> String {
        if !self.with_data {
            error.hide_data();
        }
        error.message
    }

    fn of_settings(&mut self, owner: &str, subject: impl ToString, warnings: &[String]) {
        if !warnings.is_empty() {
            let summary = format!("On the server of {owner}, {}.", warnings.join("; "));
            self.add(Kind::UnsafeSetting, subject, Duration::ZERO, summary);
        }
    }

    fn of_shard(&mut self, shard: &ShardView) {
        let ShardView { id, error, .. } = shard;
        self.of_settings(&format!("shard {id}"), id, &shard.unsafe_settings);
        match (shard.state, error) {
            _ if let Some(loss) = &shard.loss => {
                let named =
                    String::from_iter(loss.transactions.iter().take(MAX_NAMED).map(|one| format!(" {}", one.id)));
                let summary = format!(
                    "Shard {id} is not served: {}. `shardwright shard loss {id}` lists them.{named}",
                    loss.summary
                );
                self.add(Kind::CommitsLost, id, Duration::ZERO, summary)
            }
            (ShardState::Down, Some(error)) => {
                self.add(Kind::ShardDown, id, Duration::ZERO, format!("Shard {id} is down: {error}"))
            }
            (ShardState::Draining | ShardState::Drained, _) => {
                self.add(
                    Kind::ShardDrained,
                    id,
                    Duration::ZERO,
                    format!("Shard {id} is drained, and takes no new work."),
                );
            }
            _ => {}
        }
        if let Some(age) = self.if_old(shard.oldest_pending_ms) {
            let summary = format!(
                "Shard {id} has yet to finish {}, for up to {}.",
                counted(shard.pending_transactions, "commit"),
                spoken(age)
            );
            self.add(Kind::UnfinishedDecision, id, age, summary);
        }
    }

    fn of_subscription(&mut self, one: &SubscriptionView) {
        let SubscriptionView { name, backlog, .. } = one;
        let (letters, waiting) = (counted(one.dead_letters, "dead letter"), counted(*backlog as usize, "event"));
        match (one.state, &one.error) {
            (SubscriptionState::Blocked, _) => {
                return self.add(
                    Kind::SubscriptionBlocked,
                    name,
                    Duration::ZERO,
                    format!("Subscription {name} is blocked by {letters}."),
                );
            }
            (SubscriptionState::Paused | SubscriptionState::Removed, _) => {
                let how = if one.state == SubscriptionState::Paused { "is paused" } else { "has left the config" };
                self.add(
                    Kind::SubscriptionPaused,
                    name,
                    Duration::ZERO,
                    format!("Subscription {name} {how}, with {waiting} waiting."),
                );
            }
            (SubscriptionState::Failing, Some(error)) if *backlog > 0 || one.dead_letters == 0 => {
                let summary =
                    format!("Subscription {name} is failing, with {waiting} waiting: {}", self.cause(error.clone()));
                self.add(Kind::SubscriptionFailing, name, Duration::ZERO, summary);
            }
            _ => {
                if let Some(age) = self.if_old(Some(one.lag_ms)) {
                    self.add(
                        Kind::SubscriptionBehind,
                        name,
                        age,
                        format!("Subscription {name} is {} behind, with {waiting} waiting.", spoken(age)),
                    );
                }
            }
        }
        if one.dead_letters > 0 {
            self.add(Kind::DeadLetters, name, Duration::ZERO, format!("Subscription {name} has {letters}."));
        }
    }
}

impl Admin {
    fn find_old_branches(&self, found: &mut Findings) {
        for shard in self.coordinator.shards.iter() {
            for branch in shard.prepared.last_seen() {
                let (Some(age), id) = (found.if_old(Some(millis(branch.age))), &shard.id) else { continue };
                let held = format!("has been prepared on shard {id} for {}", spoken(age));
                match orphan_id(&branch) {
                    Some(orphan) => found.add(
                        Kind::Orphan,
                        orphan,
                        age,
                        format!("A transaction that no recovery here will finish {held}, and holds its locks."),
                    ),
                    None => found.add(Kind::OldBranch, id, age, format!("A branch {held}.")),
                }
            }
        }
    }

    async fn find_stuck_sagas(&self, found: &mut Findings, survey: &Survey) {
        for (id, since) in survey.work.some_stuck_sagas.iter().take(MAX_OF_A_KIND) {
            let cause = self.sagas.view(id, false).await.ok().and_then(|saga| saga.stuck);
            let cause = cause
                .map(|cause| format!(" the step {}: {}", cause.step.unwrap_or_default(), found.cause(cause.error)));
            let summary =
                format!("A saga of the type {} cannot undo{}", id.kind(), cause.unwrap_or_else(|| " a step.".into()));
            found.add(Kind::SagaStuck, id, age_of(*since), summary);
        }
    }

    async fn find_rebalances(&self, found: &mut Findings) {
        for one in self.rebalancer.list().await.unwrap_or_default() {
            let at = format!(
                "The rebalancing of {}, at {} of about {} rows,",
                one.tables.join(", "),
                one.rows_moved,
                one.rows_to_move
            );
            match (one.state, one.error) {
                (RebalanceState::Paused, _) => {
                    found.add(Kind::RebalancePaused, one.table, Duration::ZERO, format!("{at} is paused."))
                }
                (RebalanceState::Failing, Some(error)) => {
                    let summary = format!("{at} is held up: {}", found.cause(error));
                    found.add(Kind::RebalanceFailing, one.table, Duration::ZERO, summary);
                }
                _ => {}
            }
        }
    }

    fn find_in_config(&self, found: &mut Findings) {
        for table in self.tables() {
            if let Some((index, error)) = table.unique.iter().find_map(|index| Some((index, index.error.clone()?))) {
                let summary = format!(
                    "({}) of {} is not unique yet: {}",
                    index.columns.join(", "),
                    table.name,
                    found.cause(error)
                );
                found.add(Kind::UniqueNotBuilt, &table.name, Duration::ZERO, summary);
            }
            let (kind, how) = match (table.state, table.error) {
                (_, Some(error)) => (Kind::TableWaiting, format!("cannot be used: {error}")),
                (TableState::Pending, _) => (Kind::TablePending, "has a change of placement pending.".into()),
                _ => continue,
            };
            found.add(kind, &table.name, Duration::ZERO, format!("Table {} {how}", table.name));
        }
        for plugin in self.coordinator.plugins.list() {
            if let Some(error) = plugin.error {
                found.add(
                    Kind::PluginFailed,
                    &plugin.name,
                    Duration::ZERO,
                    format!("{}.wasm cannot be used: {error}", plugin.name),
                );
            }
        }
        if let keys @ [_, ..] = &self.needs_restart.lock()[..] {
            found.add(
                Kind::RestartNeeded,
                "config",
                Duration::ZERO,
                format!("Only a restart applies {}.", keys.join(", ")),
            );
        }
    }

    /// Lists the problems, the worst first and then the oldest. Without `with_data`, no summary can quote a row.
    pub(super) async fn problems(&self, survey: &Survey, with_data: bool) -> Vec<Problem> {
        let mut found = Findings { all: BTreeMap::new(), stuck_after: self.config.get().admin.stuck_after, with_data };
        if let Some(cause) = self.coordinator.nodes.trouble() {
            found.add(
                Kind::LogUnavailable,
                self.coordinator.nodes.own,
                Duration::ZERO,
                format!("No work is taken: {cause}"),
            );
            return self.dated(found);
        }
        if survey.is_log_stalled {
            let stall = self.coordinator.log.stall();
            found.add(
                Kind::LogStalled,
                "log",
                stall,
                format!("A write to the log has taken {} so far.", spoken(stall)),
            );
            return found.all.into_values().collect();
        }
        for (node, cause) in &survey.silent {
            found.add(Kind::NodeSilent, node, Duration::ZERO, format!("Reads of several shards wait, since {cause}"));
        }
        if let Some(log) = self.coordinator.log.shared() {
            found.of_settings("the log", "log", &log.unsafe_settings.last_read());
        }
        survey.shards.iter().for_each(|shard| found.of_shard(shard));
        survey.work.subscriptions.iter().for_each(|subscription| found.of_subscription(subscription));
        for id in survey.work.active.iter().take(MAX_OF_A_KIND) {
            if let Some(age) = found.if_old(id.serial().time().map(age_of).map(millis)) {
                let which = if id.name().is_empty() {
                    "A transaction".into()
                } else {
                    format!("The transaction {}", id.name())
                };
                found.add(Kind::LongTransaction, id, age, format!("{which} has run for {}.", spoken(age)));
            }
        }
        self.find_old_branches(&mut found);
        self.find_stuck_sagas(&mut found, survey).await;
        self.find_rebalances(&mut found).await;
        self.find_in_config(&mut found);
        self.dated(found)
    }

    /// Gives each problem the time when it was first seen, and sorts them.
    fn dated(&self, mut found: Findings) -> Vec<Problem> {
        let mut first_seen = self.sightings.0.lock();
        first_seen.retain(|key, _| found.all.contains_key(key));
        for (key, problem) in &mut found.all {
            problem.since = *first_seen.entry(key.clone()).or_insert(problem.since);
        }
        let mut problems = Vec::from_iter(found.all.into_values());
        problems.sort_by_key(|problem| (problem.kind, problem.since));
        problems
            .chunk_by(|one, other| one.kind == other.kind)
            .flat_map(|kind| kind.iter().take(MAX_OF_A_KIND))
            .cloned()
            .collect()
    }
}

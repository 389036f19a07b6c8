//! The page that Prometheus reads. Gauges are made anew for each, so that none outlives its shard or subscription.

use super::survey::Survey;
use super::{Admin, Required, ShardState, age_of};
use crate::error::{Code, Result};
use crate::telemetry::METRICS;
use prometheus::{GaugeVec, Opts, Registry, TextEncoder};

struct Gauges(Registry);

impl Gauges {
    fn family<const N: usize>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; N],
        values: impl IntoIterator<Item = ([impl AsRef<str> + std::fmt::Debug; N], f64)>,
    ) -> prometheus::Result<()> {
        let family = GaugeVec::new(Opts::new(name, help), &labels)?;
        values.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).set(value));
        self.0.register(Box::new(family))
    }

    fn one(&self, name: &str, help: &str, value: f64) -> prometheus::Result<()> {
        self.family((name, help), [], [([""; 0], value)])
    }
}

fn seconds(millis: Option<u64>) -> f64 {
    millis.unwrap_or_default() as f64 / 1e3
}

fn of_shards(gauges: &Gauges, Survey { shards, .. }: &Survey) -> prometheus::Result<()> {
    let each = |name, help, value: fn(&super::ShardView) -> f64| {
        gauges.family((name, help), ["shard"], shards.iter().map(|shard| ([&shard.id], value(shard))))
    };
    each("shard_up", "1 if the shard takes work.", |shard| f64::from(shard.state == ShardState::Up))?;
    each("shard_drained", "1 if an operator has drained it.", |shard| {
        f64::from(matches!(shard.state, ShardState::Draining | ShardState::Drained))
    })?;
    each("shard_latency_seconds", "The last probe's round trip.", |shard| {
        shard.latency_ms.map_or(f64::NAN, |ms| ms / 1e3)
    })?;
    each("shard_waiting", "Transactions that wait for a connection.", |shard| shard.waiting as f64)?;
    each("unfinished_decisions", "Decisions and commits in doubt that await it.", |shard| {
        shard.pending_transactions as f64
    })?;
    each("oldest_unfinished_decision_age_seconds", "The age of the oldest of those, or 0.", |shard| {
        seconds(shard.oldest_pending_ms)
    })?;
    each("prepared_branches", "Prepared branches, whoever's they are.", |shard| shard.prepared_branches as f64)?;
    each("oldest_prepared_branch_age_seconds", "The age of the oldest of those, or 0.", |shard| {
        seconds(shard.oldest_prepared_ms)
    })?;
    each("orphans", "Prepared branches that no recovery here will finish.", |shard| shard.orphans as f64)?;
    let pools =
        || shards.iter().flat_map(|shard| shard.pools.iter().map(|pool| ([shard.id.as_ref(), pool.name], pool)));
    gauges.family(
        ("pool_size", "The most connections."),
        ["shard", "pool"],
        pools().map(|(labels, pool)| (labels, pool.size as f64)),
    )?;
    gauges.family(
        ("pool_in_use", "Connections in use."),
        ["shard", "pool"],
        pools().map(|(labels, pool)| (labels, pool.in_use as f64)),
    )
}

fn of_subscriptions(gauges: &Gauges, subscriptions: &[crate::events::SubscriptionView]) -> prometheus::Result<()> {
    let each = |name, help, value: fn(&crate::events::SubscriptionView) -> f64| {
        gauges.family((name, help), ["subscription"], subscriptions.iter().map(|one| ([&one.name], value(one))))
    };
    each("outbox_backlog", "Events that it has not finished with.", |one| one.backlog as f64)?;
    each("outbox_lag_seconds", "The age of the oldest of those, or 0.", |one| seconds(Some(one.lag_ms)))?;
    each("dead_letters", "Its dead letters.", |one| one.dead_letters as f64)
}

impl Admin {
    fn render(&self, survey: &Survey) -> prometheus::Result<String> {
        let gauges = Gauges(Registry::new_custom(Some("shardwright".into()), None)?);
        let oldest = survey.work.active.first().and_then(|id| id.serial().time()).map(age_of).unwrap_or_default();
        let failed_plugins = self.coordinator.plugins.list().iter().filter(|plugin| plugin.error.is_some()).count();
        gauges.family(("build_info", "Always 1."), ["version"], [([env!("CARGO_PKG_VERSION")], 1.0)])?;
        gauges.one("start_time_seconds", "When the server started.", self.started_at.timestamp() as f64)?;
        gauges.one("ready", "1 if /ready says so.", self.readiness(Required::All).ready.into())?;
        gauges.one(
            "log_stall_seconds",
            "For how long a write to the log has waited.",
            self.coordinator.log.stall().as_secs_f64(),
        )?;
        gauges.one(
            "requests_in_flight",
            "Of limits.requests_in_flight.",
            self.coordinator.tasks.requests_in_flight() as f64,
        )?;
        gauges.one("transactions_active", "Transactions that have no outcome yet.", survey.work.active.len() as f64)?;
        gauges.one(
            "oldest_active_transaction_age_seconds",
            "The age of the oldest of those, or 0.",
            oldest.as_secs_f64(),
        )?;
        gauges.one("sagas_unfinished", "Sagas that have not ended.", self.sagas.unfinished() as f64)?;
        gauges.one("sagas_stuck", "Sagas that need an operator.", self.sagas.stuck(0).0 as f64)?;
        gauges.one("plugins_failed", "Plugin files that cannot be used.", failed_plugins as f64)?;
        let nodes = &self.coordinator.nodes;
        gauges.one("nodes", "The nodes that serve, as this one knows them.", 1.0 + nodes.peers().len() as f64)?;
        gauges.one("node_is_leader", "1 if this node is the leader, as a lone server is.", nodes.is_leader().into())?;
        gauges.one("node_is_lead", "The same as node_is_leader, under its first name.", nodes.is_leader().into())?;
        of_shards(&gauges, survey)?;
        of_subscriptions(&gauges, &survey.work.subscriptions)?;
        TextEncoder.encode_to_string(&[METRICS.registry.gather(), gauges.0.gather()].concat())
    }

    pub async fn metrics(&self) -> Result<String> {
        self.render(&self.own_survey().await?).map_err(|error| Code::Internal.error(error))
    }
}

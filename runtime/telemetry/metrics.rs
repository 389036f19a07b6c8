//! What is counted as it happens. `docs/monitoring.md` lists the names, which are public.

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Instant;

/// The most distinct names of plugins and subscriptions in labels, since uploads and reloads can bring new ones for
/// ever.
const MAX_NAMES: usize = 200;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics::new().expect("the metrics' names are valid"));

pub struct Metrics {
    pub registry: Registry,
    pub started: IntCounter,
    pub committed: IntCounter,
    pub rolled_back: IntCounter,
    pub in_doubt: IntCounter,
    pub discarded: IntCounter,
    pub failed: IntCounter,
    pub timed_out: IntCounter,
    pub retries: IntCounter,
    pub errors: IntCounterVec,
    pub duration: Histogram,
    pub shards: Histogram,
    pub queries: IntCounter,
    pub log_sync: Histogram,
    pub requests: IntCounterVec,
    pub request_duration: HistogramVec,
    pub evictions: IntCounter,
    pub sagas: IntCounterVec,
    pub deliveries: IntCounterVec,
    pub alert_failures: IntCounter,
    plugin_calls: IntCounterVec,
    plugin_traps: IntCounterVec,
    plugin_duration: HistogramVec,
}

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = made?;
    registry.register(Box::new(collector.clone())).map(|()| collector)
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("shardwright".into()), None)?;
        let counter = |name: &str, help: &str| registered(&registry, IntCounter::new(name, help));
        let counters = |name: &str, help: &str, labels: &[&str]| {
            registered(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        // From a quarter of a millisecond to about a minute.
        let (fine, coarse) =
            (prometheus::exponential_buckets(0.000_25, 2.0, 19)?, prometheus::exponential_buckets(0.000_25, 4.0, 10)?);
        let histogram = |name: &str, help: &str, buckets: &[f64]| {
            registered(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into())))
        };
        let histograms = |name: &str, help: &str, label: &str| {
            registered(&registry, HistogramVec::new(HistogramOpts::new(name, help).buckets(coarse.clone()), &[label]))
        };
        Ok(Self {
            started: counter("transactions_started_total", "Transactions begun. Each attempt is one.")?,
            committed: counter("transactions_committed_total", "Transactions committed.")?,
            rolled_back: counter("transactions_rolled_back_total", "Transactions rolled back, for any reason.")?,
            in_doubt: counter("transactions_in_doubt_total", "Local commits whose answer was lost.")?,
            discarded: counter("transactions_discarded_total", "Transactions that ended with no outcome to record.")?,
            failed: counter("transactions_failed_total", "Transactions rolled back by an error.")?,
            timed_out: counter("transactions_timed_out_total", "Transactions rolled back by a timeout.")?,
            retries: counter("transaction_retries_total", "Further attempts of one-shot transactions.")?,
            errors: counters("transaction_errors_total", "Transactions that did not commit.", &["code"])?,
            duration: histogram("transaction_duration_seconds", "From a transaction's start to its outcome.", &fine)?,
            shards: histogram(
                "transaction_shards",
                "Shards in a transaction.",
                &[1.0, 2.0, 3.0, 4.0, 8.0, 16.0, 64.0],
            )?,
            queries: counter("queries_total", "Queries, streams and exports begun.")?,
            log_sync: histogram("log_sync_duration_seconds", "One sync of the log.", &fine)?,
            requests: counters("http_requests_total", "Requests answered.", &["route", "status"])?,
            request_duration: histograms("http_request_duration_seconds", "Until a reply begins.", "route")?,
            evictions: counter("http_connections_evicted_total", "Idle or slow connections closed to make room.")?,
            sagas: counters("sagas_total", "Sagas that have entered a state.", &["state"])?,
            deliveries: counters("deliveries_total", "Attempts to deliver an event.", &["subscription", "outcome"])?,
            alert_failures: counter("alert_failures_total", "Alerts that their webhook did not take.")?,
            plugin_calls: counters("plugin_calls_total", "Calls of a plugin.", &["plugin"])?,
            plugin_traps: counters("plugin_traps_total", "Calls that trapped or met a limit.", &["plugin"])?,
            plugin_duration: histograms("plugin_call_duration_seconds", "One call of a plugin.", "plugin")?,
            registry,
        })
    }
}

/// A user's name for something, unless there have been too many.
pub fn bounded_label(name: &str) -> &str {
    static NAMES: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock();
    if names.contains(name) || (names.len() < MAX_NAMES && names.insert(name.into())) { name } else { "(other)" }
}

pub struct PluginMeter {
    calls: IntCounter,
    pub traps: IntCounter,
    duration: Histogram,
}

impl PluginMeter {
    pub fn of(plugin: &str) -> Self {
        let label = [bounded_label(plugin)];
        Self {
            calls: METRICS.plugin_calls.with_label_values(&label),
            traps: METRICS.plugin_traps.with_label_values(&label),
            duration: METRICS.plugin_duration.with_label_values(&label),
        }
    }

    pub fn called(&self, start: Instant) {
        self.calls.inc();
        self.duration.observe(start.elapsed().as_secs_f64());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_bounded_and_stable() {
        let names = Vec::from_iter((0..3 * MAX_NAMES).map(|number| format!("plugin-{number}")));
        let labels = BTreeSet::from_iter(names.iter().map(|name| bounded_label(name)));
        assert!(labels.len() <= MAX_NAMES + 1 && labels.contains("(other)"));
        assert_eq!(bounded_label("plugin-0"), "plugin-0");
    }
}

//! The last minutes' throughput and latency, so that the console has something to show the moment that it opens.

use super::Admin;
use crate::telemetry::METRICS;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use prometheus::core::Metric;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

const KEPT_SAMPLES: usize = 900;

/// The traffic of one second.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Sample {
    at: DateTime<Utc>,
    committed: u64,
    rolled_back: u64,
    queries: u64,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
}

#[derive(Default)]
pub(super) struct Traffic(Mutex<VecDeque<Sample>>);

struct Totals {
    counts: [u64; 3],
    /// Each bucket's upper bound, with the transactions up to it.
    durations: Vec<(f64, u64)>,
}

impl Totals {
    fn now() -> Self {
        let metric = METRICS.duration.metric();
        let durations =
            metric.get_histogram().get_bucket().iter().map(|bucket| (bucket.upper_bound(), bucket.cumulative_count()));
        Self {
            counts: [&METRICS.committed, &METRICS.rolled_back, &METRICS.queries].map(|counter| counter.get()),
            durations: durations.collect(),
        }
    }
}

/// Estimates a percentile in milliseconds. Like Prometheus, it takes a bucket's values to be evenly spread.
fn percentile(buckets: &[(f64, u64)], share: f64) -> Option<f64> {
    let rank = share * buckets.last().map(|(_, count)| *count).filter(|count| *count > 0)? as f64;
    let index = buckets.iter().position(|(_, count)| *count as f64 >= rank)?;
    let ((lower, below), (upper, through)) =
        (index.checked_sub(1).map_or((0.0, 0), |before| buckets[before]), buckets[index]);
    Some(((lower + (upper - lower) * (rank - below as f64) / (through - below) as f64) * 1e5).round() / 1e2)
}

impl Admin {
    pub(super) async fn sample_traffic(self: Arc<Self>) {
        let (mut ticks, mut before) = (tokio::time::interval(Duration::from_secs(1)), Totals::now());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        ticks.tick().await;
        loop {
            ticks.tick().await;
            let now = Totals::now();
            let [committed, rolled_back, queries] =
                std::array::from_fn(|index| now.counts[index] - before.counts[index]);
            let durations = now
                .durations
                .iter()
                .zip(&before.durations)
                .map(|((bound, count), (_, earlier))| (*bound, count - earlier));
            let durations = Vec::from_iter(durations);
            let mut samples = self.traffic.0.lock();
            if samples.len() == KEPT_SAMPLES {
                samples.pop_front();
            }
            let (p50_ms, p99_ms) = (percentile(&durations, 0.5), percentile(&durations, 0.99));
            samples.push_back(Sample { at: Utc::now(), committed, rolled_back, queries, p50_ms, p99_ms });
            before = now;
        }
    }

    /// Gives the samples of the last `seconds`, oldest first.
    pub fn traffic(&self, seconds: usize) -> Vec<Sample> {
        let samples = self.traffic.0.lock();
        samples.iter().skip(samples.len().saturating_sub(seconds)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_lies_within_its_bucket() {
        let buckets = [(0.001, 0), (0.002, 80), (0.004, 80), (0.008, 100)];
        assert_eq!([0.4, 0.9].map(|share| percentile(&buckets, share)), [Some(1.5), Some(6.0)]);
        assert_eq!(percentile(&[(0.001, 0)], 0.5), None);
    }
}

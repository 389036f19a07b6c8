//! How large a batch is, and how long to rest after it.

use std::time::Duration;

/// For how long a batch should keep its tables frozen.
const TARGET: Duration = Duration::from_millis(120);
/// After this long a batch rolls back, so that no request waits much longer than a second.
const LIMIT: Duration = Duration::from_millis(500);
/// The longest time limit, for a batch that cannot be made smaller.
const LONGEST_LIMIT: Duration = Duration::from_secs(600);
const FIRST_ROWS: u64 = 256;
/// Where a batch's time is spent on a scan for lack of an index, fewer rows would not shorten it.
const USUAL_LEAST_ROWS: u64 = 64;
const MOST_ROWS: u64 = 20_000;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(8);

pub struct Pace {
    rows: u64,
    pub limit: Duration,
    retry: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self { rows: FIRST_ROWS, limit: LIMIT, retry: FIRST_RETRY }
    }
}

impl Pace {
    /// Gives the number of rows of each table that the next batch looks at.
    pub fn rows(&self, per_second: Option<u64>) -> u64 {
        self.rows.min(per_second.map_or(u64::MAX, |rate| rate.div_ceil(2)))
    }

    /// Gives the pause before the next batch. Transactions that have waited get the tables for as long as the batch had
    /// them.
    pub fn succeeded(&mut self, took: Duration, moved: u64, was_awaited: bool, per_second: Option<u64>) -> Duration {
        let factor = TARGET.div_duration_f64(took).clamp(0.5, if moved > 0 { 1.5 } else { 2.0 });
        let rows = ((self.rows as f64 * factor) as u64).clamp(USUAL_LEAST_ROWS, MOST_ROWS);
        *self = Self { rows, limit: LIMIT.max(2 * took).min(self.limit), retry: FIRST_RETRY };
        let throttled = per_second.map(|rate| Duration::from_secs_f64(moved as f64 / rate as f64).saturating_sub(took));
        throttled.unwrap_or_default().max(if was_awaited { took } else { Duration::ZERO })
    }

    /// Makes the next batch smaller, to find the key that it fails on.
    pub fn narrow(&mut self) {
        self.rows = (self.rows / 8).max(1);
    }

    /// Gives the wait before the next try.
    pub fn failed(&mut self, was_too_large: bool) -> Duration {
        if was_too_large && self.rows <= USUAL_LEAST_ROWS {
            self.limit = LONGEST_LIMIT.min(2 * self.limit);
        }
        if was_too_large {
            self.rows = (self.rows / 4).max(1);
        }
        let retry = self.retry;
        self.retry = LONGEST_RETRY.min(2 * retry);
        retry
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_settle_at_the_target_and_keep_to_a_rate() {
        let mut pace = Pace::default();
        for _ in 0..20 {
            let rows = pace.rows(None);
            assert_eq!(pace.succeeded(Duration::from_micros(40 * rows), rows, false, None), Duration::ZERO);
        }
        assert!((2990..=3000).contains(&pace.rows(None)));
        assert_eq!(pace.rows(Some(100)), 50);
        assert_eq!(pace.succeeded(TARGET, 50, false, Some(100)), Duration::from_millis(500) - TARGET);
        assert_eq!(pace.succeeded(TARGET, 50, true, None), TARGET);
    }

    #[test]
    fn a_batch_gets_more_time_only_once_it_is_small_and_gives_it_back() {
        let mut pace = Pace::default();
        let limits = [true, false, true, true].map(|was_too_large| (pace.failed(was_too_large), pace.limit).1);
        assert_eq!(limits, [LIMIT, LIMIT, 2 * LIMIT, 4 * LIMIT]);
        pace.succeeded(TARGET, 1, false, None);
        assert_eq!(pace.limit, LIMIT);
    }
}

//! How a transaction runs: the request's own choices, then its preset's, then the config's.

use crate::config;
use crate::engine::Isolation;
use crate::envelope::Trace;
use crate::error::{Code, Result};
use crate::executor::Operation;
use crate::protocol::{Backoff, Millis};
use crate::transactions::transaction::Settings;
use schemars::JsonSchema;
use serde::Deserialize;
use std::time::Duration;

const MAX_NAME_CHARS: usize = 200;
const MAX_TIMEOUT: Duration = Duration::from_hours(24);
const MAX_ATTEMPTS: u32 = 100;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    Default,
    ShortLived,
    LongRunning,
}

/// A one-shot transaction has `operations`, and an interactive one may have `shards`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, expecting = "an object")]
#[schemars(rename = "TransactionRequest")]
pub struct Request {
    pub name: Option<String>,
    pub operations: Option<Vec<Operation>>,
    pub shards: Option<Vec<String>>,
    pub preset: Option<Preset>,
    pub timeout_ms: Option<u64>,
    pub read_only: bool,
    pub isolation: Option<Isolation>,
    pub max_attempts: Option<u32>,
    pub backoff_ms: Option<u64>,
    pub max_backoff_ms: Option<u64>,
    /// The caller's trace, which the transaction's events inherit.
    #[serde(skip)]
    pub trace: Option<Trace>,
}

pub struct Options {
    pub name: Option<String>,
    /// The time limit for all attempts together.
    pub timeout: Duration,
    pub read_only: bool,
    pub isolation: Option<Isolation>,
    pub max_attempts: u32,
    pub backoff: Backoff,
    pub trace: Option<Trace>,
    /// The most transactions that may share its commit.
    pub group_commit_size: usize,
}

fn duration(field: &str, millis: Option<u64>, default: Duration) -> Result<Duration> {
    match millis.map(Duration::from_millis) {
        None => Ok(default),
        Some(given) if !given.is_zero() && given <= MAX_TIMEOUT => Ok(given),
        Some(_) => Err(Code::InvalidRequest.error(format!("`{field}` must be from 1 to {}", MAX_TIMEOUT.as_millis()))),
    }
}

pub fn time_limit(timeout_ms: Option<u64>, default: Duration) -> Result<Duration> {
    duration("timeout_ms", timeout_ms, default)
}

impl Options {
    pub fn settings(&self) -> Settings {
        let (name, trace) = (self.name.clone(), self.trace.clone());
        Settings { name, trace, isolation: self.isolation, read_only: self.read_only, ..Settings::default() }
    }

    pub fn of(request: &Request, settings: &config::Transactions) -> Result<Self> {
        if request.name.as_ref().is_some_and(|name| name.chars().count() > MAX_NAME_CHARS) {
            return Err(Code::LimitExceeded.error(format!("`name` is longer than {MAX_NAME_CHARS} characters")));
        }
        if request.max_attempts.is_some_and(|attempts| !(1..=MAX_ATTEMPTS).contains(&attempts)) {
            return Err(Code::InvalidRequest.error(format!("`max_attempts` must be from 1 to {MAX_ATTEMPTS}")));
        }
        let (timeout, attempts) = match request.preset.unwrap_or(Preset::Default) {
            Preset::Default => (settings.timeout, settings.max_attempts as u32),
            Preset::ShortLived => (Duration::from_secs(10), 2),
            Preset::LongRunning => (Duration::from_mins(5), 5),
        };
        let backoff = Backoff {
            first: duration("backoff_ms", request.backoff_ms, settings.backoff)?.as_millis() as Millis,
            most: duration("max_backoff_ms", request.max_backoff_ms, settings.max_backoff)?.as_millis() as Millis,
        };
        Ok(Self {
            name: request.name.clone(),
            timeout: time_limit(request.timeout_ms, timeout)?,
            read_only: request.read_only,
            isolation: request.isolation,
            max_attempts: request.max_attempts.unwrap_or(attempts),
            backoff,
            trace: request.trace.clone(),
            group_commit_size: settings.group_commit_size,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_beats_the_preset_and_the_preset_beats_the_config() {
        for (request, expected) in [
            ("{}", (60, 3)),
            (r#"{"preset": "default"}"#, (60, 3)),
            (r#"{"preset": "short_lived"}"#, (10, 2)),
            (r#"{"preset": "long_running"}"#, (300, 5)),
            (r#"{"preset": "long_running", "timeout_ms": 7000, "max_attempts": 1}"#, (7, 1)),
        ] {
            let options = Options::of(&serde_json::from_str(request).unwrap(), &Default::default()).unwrap();
            assert_eq!((options.timeout.as_secs(), options.max_attempts), expected, "{request}");
        }
    }
}

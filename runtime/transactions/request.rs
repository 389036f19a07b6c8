//! A transaction as a client asks for it, and the answers that it can get.

use crate::config::Limits;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::KeptReply;
use crate::protocol::State;
use crate::value::Param;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::time::Duration;

const MAX_NAME_CHARS: usize = 200;
const MAX_TIMEOUT: Duration = Duration::from_hours(24);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `operations`")]
pub struct Request {
    pub name: Option<String>,
    pub operations: Vec<Operation>,
    pub timeout_ms: Option<u64>,
}

/// Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
pub struct Operation {
    pub sql: String,
    #[serde(default)]
    pub params: Vec<Param>,
    pub shard: Option<String>,
    pub expect_rows: Option<u64>,
}

pub fn time_limit(timeout_ms: Option<u64>, default: Duration) -> Result<Duration> {
    match timeout_ms.map(Duration::from_millis) {
        None => Ok(default),
        Some(given) if !given.is_zero() && given <= MAX_TIMEOUT => Ok(given),
        Some(_) => {
            Err(Code::InvalidRequest.error(format!("`timeout_ms` must be from 1 to {}", MAX_TIMEOUT.as_millis())))
        }
    }
}

impl Request {
    pub(super) fn check(&self, limits: &Limits) -> Result<()> {
        if self.operations.is_empty() {
            return Err(Code::InvalidRequest.error("`operations` is empty"));
        }
        if self.operations.len() > limits.operations {
            let (given, most) = (self.operations.len(), limits.operations);
            return Err(
                Code::LimitExceeded.error(format!("there are {given} operations, and limits.operations is {most}"))
            );
        }
        if self.name.as_ref().is_some_and(|name| name.chars().count() > MAX_NAME_CHARS) {
            return Err(Code::LimitExceeded.error(format!("`name` is longer than {MAX_NAME_CHARS} characters")));
        }
        Ok(())
    }

    /// Ignores the body's layout, and the timeout, which a retry may well raise.
    pub(super) fn fingerprint(&self) -> Result<Digest> {
        serde_json::to_vec(&(&self.name, &self.operations)).map(Digest::of).map_err(|error| Code::Internal.error(error))
    }
}

/// A committed transaction.
#[derive(Serialize)]
pub struct Reply {
    pub id: TransactionId,
    pub state: State,
    pub shards: Vec<ShardId>,
    /// Recovery will finish the commit on these. Until then they serve nobody.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending_shards: Vec<ShardId>,
    pub results: Box<RawValue>,
    /// This is the kept reply to an earlier request with the same idempotency key.
    #[serde(skip)]
    pub replayed: bool,
}

impl Reply {
    pub(super) fn replay(kept: KeptReply, fingerprint: &Digest) -> Result<Self> {
        if kept.fingerprint != *fingerprint {
            return Err(
                Code::IdempotencyKeyReused.error(format!("this key was used for a different request, {}", kept.id))
            );
        }
        let KeptReply { id, shards, results, .. } = kept;
        Ok(Self { id, state: State::Committed, shards, pending_shards: Vec::new(), results, replayed: true })
    }
}

/// A request refused before any transaction began has no id and no state.
#[derive(Debug, Serialize)]
pub struct Failure {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<TransactionId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    pub error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { id: None, state: None, error }
    }
}

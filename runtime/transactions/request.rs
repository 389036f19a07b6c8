//! A transaction as a client asks for it, and the answers that it can get.

use super::options::Preset;
use super::versions::{Change, instant};
use crate::engine::Isolation;
use crate::envelope::{Publish, Trace};
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::KeptReply;
use crate::protocol::{State, Vote};
use crate::routing::{Given, Validity};
use crate::value::Param;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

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
    /// The caller's, for its events.
    #[serde(skip)]
    pub trace: Option<Trace>,
}

/// Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
pub struct Operation {
    pub sql: Option<String>,
    #[serde(default)]
    pub params: Vec<Param>,
    pub shard: Option<String>,
    pub expect_rows: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_between: Option<[String; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_version: Option<Box<Change>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub terminate: Option<Box<Change>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub publish: Option<Box<Publish>>,
}

impl Operation {
    pub(super) fn given(&self) -> Result<Given<'_>> {
        let validity = match (&self.valid_at, &self.valid_between) {
            (None, None) => None,
            (Some(at), None) => instant("valid_at", at).map(|at| Some(Validity { first: at, last: at }))?,
            (None, Some([from, to])) => {
                let (first, end) = (instant("valid_between", from)?, instant("valid_between", to)?);
                if end <= first {
                    return Err(
                        Code::InvalidRequest.error("the second time of `valid_between` must be later than the first")
                    );
                }
                Some(Validity { first, last: end - chrono::TimeDelta::microseconds(1) })
            }
            _ => return Err(Code::InvalidRequest.error("give `valid_at` or `valid_between`, not both")),
        };
        Ok(Given { params: &self.params, shard: self.shard.as_deref(), validity })
    }
}

/// A committed transaction.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Committed")]
pub struct Reply {
    pub id: TransactionId,
    pub state: State,
    pub shards: Vec<ShardId>,
    /// Recovery will finish the commit on these. Until then they serve nobody.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending_shards: Vec<ShardId>,
    #[schemars(with = "Vec<crate::shards::Outcome>")]
    pub results: Box<RawValue>,
    /// If it took more than one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<u32>,
    #[serde(skip)]
    pub votes: BTreeMap<ShardId, Vote>,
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
        let (pending_shards, attempts, votes) = Default::default();
        Ok(Self { id, state: State::Committed, shards, pending_shards, results, attempts, votes, replayed: true })
    }
}

/// A request refused before any transaction began has no id and no state.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Failure {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<TransactionId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<u32>,
    pub error: Error,
}

impl Failure {
    pub(super) fn of(id: TransactionId, state: State, error: Error) -> Self {
        Self { id: Some(id), state: Some(state), attempts: None, error }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { id: None, state: None, attempts: None, error }
    }
}

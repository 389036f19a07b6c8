//! How a transaction has ended, as its caller hears it.

use crate::error::Error;
use crate::ids::{ShardId, TransactionId};
use crate::protocol::{State, Vote};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;

pub struct Committed {
    pub id: TransactionId,
    pub shards: Vec<ShardId>,
    /// Recovery will finish the commit on these shards. Until then they take no new work.
    pub pending_shards: Vec<ShardId>,
    pub votes: BTreeMap<ShardId, Vote>,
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
    pub fn of(id: TransactionId, state: State, error: Error) -> Self {
        Self { id: Some(id), state: Some(state), attempts: None, error }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { id: None, state: None, attempts: None, error }
    }
}

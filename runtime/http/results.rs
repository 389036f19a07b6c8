//! Renders transactions and their typed results as JSON.

use crate::error::{Code, Result};
use crate::ids::{ShardId, TransactionId};
use crate::protocol::{State, Vote};
use crate::routing::Described;
use crate::shards::{Outcome, column_names, column_types};
use crate::transactions::{Committed, Encode, Reply, Results, Standing};
use crate::value::Value;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use std::collections::BTreeMap;

#[derive(Serialize, JsonSchema)]
pub struct StatementResult {
    #[serde(skip_serializing_if = "Option::is_none")]
    rows_affected: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<String>>,
    /// Each column's type, by PostgreSQL's name for it on every engine.
    #[serde(skip_serializing_if = "Option::is_none")]
    types: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<Vec<serde_json::Value>>>")]
    rows: Option<Vec<Vec<Value>>>,
    /// The type of each parameter of a statement that is only described. It is null where only a value can tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    parameters: Option<Vec<Option<String>>>,
}

impl From<Described> for StatementResult {
    fn from(Described { parameters, columns }: Described) -> Self {
        let parameters = Some(parameters.iter().map(|name| Some(name.as_ref()?.as_str().to_owned())).collect());
        Self { parameters, ..Outcome { columns: Some(columns), ..Outcome::default() }.into() }
    }
}

impl From<Outcome> for StatementResult {
    fn from(Outcome { rows_affected, columns, rows }: Outcome) -> Self {
        let types = columns.as_ref().map(|columns| column_types(columns, rows.as_deref().unwrap_or_default()));
        let types = types.map(|types| types.iter().map(|name| name.as_str().to_owned()).collect());
        Self { rows_affected, columns: columns.as_deref().map(column_names), types, rows, parameters: None }
    }
}

fn rendered(outcomes: Vec<Outcome>) -> Vec<StatementResult> {
    outcomes.into_iter().map(StatementResult::from).collect()
}

/// Results in the form in which they are kept for a resend with the same idempotency key.
pub fn encoded(results: &impl Serialize) -> Result<Box<RawValue>> {
    to_raw_value(results).map_err(|error| Code::Internal.error(error))
}

pub const ENCODE_OUTCOMES: Encode<Vec<Outcome>> = |outcomes| encoded(&rendered(outcomes));

/// A committed transaction.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Committed")]
pub struct CommittedReply {
    id: TransactionId,
    state: State,
    shards: Vec<ShardId>,
    /// Recovery will finish the commit on these shards. Until then they take no new work.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending_shards: Vec<ShardId>,
    #[schemars(with = "Vec<StatementResult>")]
    results: Results<Vec<StatementResult>>,
    /// The number of attempts, if there was more than one.
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<u32>,
}

impl From<Reply<Vec<Outcome>>> for CommittedReply {
    fn from(Reply { committed, results, attempts, .. }: Reply<Vec<Outcome>>) -> Self {
        let Committed { id, shards, pending_shards, .. } = committed;
        Self { id, state: State::Committed, shards, pending_shards, results: results.map(rendered), attempts }
    }
}

/// An interactive transaction after a call that succeeded.
#[derive(Serialize, JsonSchema)]
pub struct OpenTransaction {
    id: TransactionId,
    state: State,
    shards: Vec<ShardId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending_shards: Vec<ShardId>,
    votes: BTreeMap<ShardId, Vote>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    savepoints: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<StatementResult>>,
}

impl From<Standing> for OpenTransaction {
    fn from(Standing { id, state, pending_shards, votes, savepoints, results }: Standing) -> Self {
        let shards = votes.keys().cloned().collect();
        Self { id, state, shards, pending_shards, votes, savepoints, results: results.map(rendered) }
    }
}

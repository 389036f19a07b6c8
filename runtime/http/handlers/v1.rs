//! The routes that applications use.

use crate::error::{Code, Result};
use crate::executor::Operation;
use crate::http::api::App;
use crate::http::body::Admitted;
use crate::http::encoder::Encoder;
use crate::http::headers::{idempotency_key, replay_header, trace_in};
use crate::http::params::Part;
use crate::http::reply::{Refusal, Shown};
use crate::http::results::{CommittedReply, ENCODE_OUTCOMES, StatementResult};
use crate::ids::TransactionId;
use crate::routing::UnderKey;
use crate::transactions::{self, Request, Status};
use crate::value::Param;
use axum::Json;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "OneShotRequest", extend("required" = ["operations"]))]
pub struct OneShot(Request);

pub async fn transact(
    api: App,
    headers: HeaderMap,
    Admitted(OneShot(request), admission): Admitted<OneShot>,
) -> Result<Response, Refusal> {
    let request = Request { trace: trace_in(&headers), ..request };
    let key = idempotency_key(&headers)?.map(|key| (key, ENCODE_OUTCOMES));
    let reply = transactions::transact(&api.coordinator.context, admission, request, key).await?;
    Ok((replay_header(reply.replayed), Json(CommittedReply::from(reply))).into_response())
}

pub fn transaction_id(text: &str) -> Result<TransactionId> {
    text.parse().map_err(|_| Code::NotFound.error("this is not a transaction id"))
}

pub async fn status(api: App, Part(id): Part) -> Shown<Status> {
    let id = transaction_id(&id)?;
    let _admission = api.coordinator.tasks.admit()?;
    Ok(Json(api.coordinator.inspector.status(&id).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Query {
    sql: String,
    #[serde(default)]
    params: Vec<Param>,
    shard: Option<String>,
    /// Runs the query on this key's shard, wherever a rebalancing has put the key.
    key: Option<Box<UnderKey>>,
    timeout_ms: Option<u64>,
    valid_at: Option<String>,
    valid_between: Option<[String; 2]>,
    #[serde(default)]
    stream: bool,
    /// Gives the types of the statement's parameters and its columns, and runs nothing.
    #[serde(default)]
    describe: bool,
}

pub async fn query(api: App, Admitted(query, admission): Admitted<Query>) -> Result<Response, Refusal> {
    let Query { sql, params, shard, key, timeout_ms, valid_at, valid_between, stream, describe } = query;
    if describe {
        let described = transactions::describe(&api.coordinator.context, &sql, shard.as_deref(), timeout_ms).await?;
        return Ok(Json(StatementResult::from(described)).into_response());
    }
    let operation = Operation { sql: Some(sql), params, shard, key, valid_at, valid_between, ..Operation::default() };
    if stream {
        return super::bulk::streamed(
            transactions::stream(&api.coordinator.context, admission, operation, timeout_ms)?,
            Encoder::for_reply(),
        )
        .await;
    }
    Ok(Json(StatementResult::from(transactions::query(&api.coordinator.context, operation, timeout_ms).await?))
        .into_response())
}

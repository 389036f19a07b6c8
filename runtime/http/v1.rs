//! The routes that applications use.

use super::App;
use super::body::Admitted;
use super::params::Part;
use super::reply::{Refusal, Shown};
use crate::bulk::Encoder;
use crate::envelope::Trace;
use crate::error::{Code, Result};
use crate::ids::TransactionId;
use crate::transactions::{Operation, Request, Status};
use crate::value::Param;
use axum::Json;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;

pub const MAX_KEY_BYTES: usize = 255;

pub fn replay_header(replayed: bool) -> Option<[(&'static str, &'static str); 1]> {
    replayed.then_some([("idempotent-replayed", "true")])
}

/// An idempotency key in the header `name`.
pub fn key_in<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>> {
    let mut keys = headers.get_all(name).into_iter().map(|value| value.as_bytes());
    match (keys.next(), keys.next()) {
        (key, None) if key.is_none_or(|key| (1..=MAX_KEY_BYTES).contains(&key.len())) => Ok(key),
        _ => Err(Code::InvalidRequest.error(format!("send one {name}, of 1 to {MAX_KEY_BYTES} bytes"))),
    }
}

pub fn idempotency_key(headers: &HeaderMap) -> Result<Option<&[u8]>> {
    key_in(headers, "Idempotency-Key")
}

/// The request's own span if those are exported, and else its caller's. As the W3C asks, a malformed one is ignored.
pub fn trace_in(headers: &HeaderMap) -> Option<Trace> {
    Trace::parse(
        crate::telemetry::current_traceparent().as_deref().or_else(|| headers.get("traceparent")?.to_str().ok())?,
    )
}

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "OneShotRequest", extend("required" = ["operations"]))]
pub struct OneShot(Request);

pub async fn transact(
    api: App,
    headers: HeaderMap,
    Admitted(OneShot(request), admission): Admitted<OneShot>,
) -> Result<Response, Refusal> {
    let request = Request { trace: trace_in(&headers), ..request };
    let reply = api.coordinator.transact(admission, request, idempotency_key(&headers)?).await?;
    Ok((replay_header(reply.replayed), Json(reply)).into_response())
}

pub fn transaction_id(text: &str) -> Result<TransactionId> {
    text.parse().map_err(|_| Code::NotFound.error("this is not a transaction id"))
}

pub async fn status(api: App, Part(id): Part) -> Shown<Status> {
    let id = transaction_id(&id)?;
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.coordinator.status(&id).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Query {
    sql: String,
    #[serde(default)]
    params: Vec<Param>,
    shard: Option<String>,
    timeout_ms: Option<u64>,
    valid_at: Option<String>,
    valid_between: Option<[String; 2]>,
    #[serde(default)]
    stream: bool,
}

pub async fn query(api: App, Admitted(query, admission): Admitted<Query>) -> Result<Response, Refusal> {
    let Query { sql, params, shard, timeout_ms, valid_at, valid_between, stream } = query;
    let operation = Operation { sql: Some(sql), params, shard, valid_at, valid_between, ..Operation::default() };
    if stream {
        return super::bulk::streamed(api.coordinator.stream(admission, operation, timeout_ms)?, Encoder::for_reply())
            .await;
    }
    Ok(Json(api.coordinator.query(operation, timeout_ms).await?).into_response())
}

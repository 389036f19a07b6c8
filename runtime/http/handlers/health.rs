//! The routes that say how the server is doing.

use crate::admin::{DeepCheck, Readiness, Required, Sample, Status};
use crate::error::Code;
use crate::http::api::App;
use crate::http::params::Params;
use crate::http::reply::{Refusal, Shown};
use crate::http::visit::Who;
use axum::Json;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Serialize, JsonSchema)]
pub struct Alive {
    status: &'static str,
}

pub async fn alive() -> Json<Alive> {
    Json(Alive { status: "ok" })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReadyQuery {
    shards: Option<Required>,
}

pub async fn ready(api: App, Params(query): Params<ReadyQuery>) -> (StatusCode, Json<Readiness>) {
    let readiness = api.readiness(query.shards.unwrap_or_default());
    (if readiness.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(readiness))
}

pub async fn deep_check(api: App) -> Shown<DeepCheck> {
    Ok(Json(api.deep_check().await?))
}

pub async fn metrics(api: App) -> Result<impl IntoResponse, Refusal> {
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], api.metrics().await?))
}

pub async fn status(api: App, who: Who) -> Shown<Status> {
    Ok(Json(api.status(who.caller.clone()).await?))
}

#[derive(Serialize, JsonSchema)]
pub struct Nodes {
    nodes: Vec<crate::admin::NodeView>,
}

pub async fn nodes(api: App) -> Json<Nodes> {
    Json(Nodes { nodes: api.nodes().await })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TrafficQuery {
    #[schemars(range(min = 1, max = 900))]
    seconds: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub struct Traffic {
    samples: Vec<Sample>,
}

pub async fn traffic(api: App, Params(query): Params<TrafficQuery>) -> Shown<Traffic> {
    match query.seconds.unwrap_or(60) {
        seconds @ 1..=900 => Ok(Json(Traffic { samples: api.traffic(seconds) })),
        _ => Err(Code::InvalidRequest.error("`seconds` must be from 1 to 900").into()),
    }
}

pub async fn openapi(api: App) -> impl IntoResponse {
    ([(axum::http::header::CONTENT_TYPE, "application/json")], api.spec.clone())
}

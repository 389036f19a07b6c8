//! The routes that operators use.

use super::App;
use super::body::Admitted;
use super::reply::Refusal;
use crate::error::{Code, Result, shorten};
use crate::ids::ShardId;
use crate::protocol::State;
use crate::routing::Placed;
use crate::schema;
use crate::shards::Health;
use crate::transactions::Selection;
use crate::value::{Param, PerColumn};
use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paging<S> {
    limit: Option<usize>,
    /// The `next` of the previous page.
    after: Option<String>,
    state: Option<S>,
    shard: Option<ShardId>,
}

pub type Listing<S> = Result<Query<Paging<S>>, QueryRejection>;
pub type Page = Result<Json<Value>, Refusal>;

fn paging<S>(listing: Listing<S>) -> Result<(Paging<S>, usize)> {
    let Query(paging) =
        listing.map_err(|rejection| Code::InvalidRequest.error(shorten(&rejection.body_text(), 400)))?;
    page_size(paging.limit).map(|limit| (paging, limit))
}

pub fn page_size(limit: Option<usize>) -> Result<usize> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(Code::InvalidRequest.error(format!("`limit` must be from 1 to {MAX_PAGE}"))),
    }
}

/// `items` holds more than `limit` if there is another page.
pub fn page(name: &str, key: &str, mut items: Vec<Value>, limit: usize) -> Page {
    let next = (items.len() > limit).then(|| items[limit - 1][key].clone());
    items.truncate(limit);
    Ok(Json(json!({ name: items, "next": next })))
}

/// Pages a list that is in memory, in the order of its items' `key`.
pub fn page_of(name: &str, key: &str, mut items: Vec<Value>, states: &[&str], listing: Listing<String>) -> Page {
    let (Paging { after, state, shard, .. }, limit) = paging(listing)?;
    if state.as_ref().is_some_and(|state| !states.contains(&state.as_str())) {
        return Err(Code::InvalidRequest.error(format!("`state` must be one of: {}", states.join(", "))).into());
    }
    if shard.is_some() && name != "tables" {
        return Err(Code::InvalidRequest.error(format!("{name} cannot be filtered by `shard`")).into());
    }
    items.retain(|item| {
        item[key].as_str() > after.as_deref()
            && state.as_ref().is_none_or(|state| item["state"] == *state)
            && shard
                .as_ref()
                .is_none_or(|shard| item["shards"].as_array().is_some_and(|all| all.contains(&json!(shard))))
    });
    items.sort_by(|a, b| a[key].as_str().cmp(&b[key].as_str()));
    page(name, key, items, limit)
}

pub async fn shards(api: App, listing: Listing<String>) -> Page {
    let mut shards = Vec::new();
    for profile in api.coordinator.shards.profiles() {
        let shard = api.coordinator.shards.get(&profile.id)?;
        let refusal = shard.breaker.refusal();
        let breaker = if refusal.is_some() { "open" } else { "closed" };
        let (state, problem) = refusal.map_or_else(|| shard.gate.health(), |refusal| (Health::Down, Some(refusal)));
        let pending = api.coordinator.backlog(&shard.id).await?;
        shards.push(json!({
            "id": profile.id, "engine": shard.engine, "location": shard.location,
            "group": profile.id.group().unwrap_or("default"), "database": shard.id, "table_pattern": profile.pattern,
            "tier": profile.tier, "priority": profile.priority, "read_only": profile.read_only,
            "state": state, "breaker": breaker, "pending_transactions": pending, "error": problem,
        }));
    }
    page_of("shards", "id", shards, &["up", "recovering", "down"], listing)
}

fn table(api: &App, placed: &Placed) -> Value {
    let (mut table, placements) = (json!(placed.layout), &api.coordinator.router.placements);
    if let Some(container) = api.documents.container_in(&placed.name) {
        table["container"] = json!(container);
    }
    if let Some(temporal) = placements.temporal(placed) {
        table["temporal"] = json!(temporal);
    }
    table["name"] = json!(placed.name);
    table["key_type"] = json!(placed.key_types().map(|types| PerColumn::from_iter(types.iter().map(|one| one.kind))));
    let (state, pending) = match placements.pending(placed) {
        Some(Ok(layout)) => (json!("pending"), json!(layout)),
        Some(Err(problem)) => (json!("pending"), json!({ "error": problem })),
        None => (json!("active"), Value::Null),
    };
    table["state"] = state;
    table["pending"] = pending;
    if let Some(cause) = &placed.waiting {
        table["state"] = json!("waiting");
        table["error"] = json!(cause);
    }
    table
}

pub async fn tables(api: App, listing: Listing<String>) -> Page {
    let tables = api.coordinator.router.placements.list().iter().map(|placed| table(&api, placed)).collect();
    page_of("tables", "name", tables, &["active", "pending", "waiting"], listing)
}

pub async fn transactions(api: App, listing: Listing<State>) -> Page {
    let (Paging { after, state, shard, .. }, limit) = paging(listing)?;
    let _admission = api.coordinator.admit()?;
    let selection = Selection { state, shard, before: after.map(|id| id.parse()).transpose()?, limit: limit + 1 };
    let found = api.coordinator.list(&selection).await?;
    page("transactions", "id", found.iter().map(|status| json!(status)).collect(), limit)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    table: String,
    key: Param,
}

pub async fn route(api: App, Admitted(request, _admission): Admitted<Route>) -> Page {
    if let Some(shard) = api.documents.locate(&request.table, &request.key).await? {
        return Ok(Json(json!({ "shard": shard })));
    }
    let route = api.coordinator.router.route(&request.table, &request.key).await?;
    let mut reply = json!({ "shard": route.shard });
    if let Some(kind) = route.guessed_type {
        reply["guessed_key_type"] = json!(kind);
    }
    Ok(Json(reply))
}

pub async fn remove_container(api: App, path: Result<Path<(String, String)>, PathRejection>) -> Page {
    let (database, container) = path.map(|path| path.0).unwrap_or_default();
    let (name, _admission) = (format!("{database}/{container}"), api.coordinator.admit()?);
    Ok(Json(json!({"container": name, "shards": api.documents.remove(&name).await?})))
}

pub async fn schema(
    api: App,
    Admitted(request, _admission): Admitted<schema::Request>,
) -> Result<(StatusCode, Json<schema::Report>), Refusal> {
    let report = api.schema.apply(&request).await?;
    Ok((if report.error.is_some() { StatusCode::CONFLICT } else { StatusCode::OK }, Json(report)))
}

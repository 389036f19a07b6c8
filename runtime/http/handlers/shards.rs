//! The routes for shards, their prepared branches, and recovery.

use crate::admin::{AcceptedLoss, BranchView, Orphan, Resolved, ShardState, ShardView};
use crate::error::Code;
use crate::http::api::App;
use crate::http::body::{Parsed, Reason, Why};
use crate::http::params::{ByState, Limit, Page, Params, Part};
use crate::http::reply::Shown;
use crate::http::visit::Who;
use crate::ids::{self, ShardId};
use crate::log::Forced;
use crate::shards::Owner;
use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub async fn list(api: App, Params(filter): Params<ByState<ShardState>>) -> Page {
    filter.page("shards", api.shards().await?, |shard| (shard.id.as_ref(), shard.state))
}

pub async fn show(api: App, Part(id): Part) -> Shown<ShardView> {
    Ok(Json(api.shard(&id).await?))
}

pub async fn drain(api: App, Part(id): Part, _: Parsed<Reason>) -> Shown<ShardView> {
    Ok(Json(api.set_drained(&id, true).await?))
}

pub async fn retire(api: App, Part(id): Part, _: Parsed<Reason>) -> Shown<ShardView> {
    Ok(Json(api.retire(&id).await?))
}

pub async fn resume(api: App, Part(id): Part, _: Parsed<Reason>) -> Shown<ShardView> {
    Ok(Json(api.set_drained(&id, false).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Acceptance {
    reason: Why,
}

pub async fn accept_loss(api: App, who: Who, Part(id): Part, Parsed(body): Parsed<Acceptance>) -> Shown<AcceptedLoss> {
    if body.reason.is_blank {
        return Err(Code::InvalidRequest.error("accepting a loss needs a `reason`").into());
    }
    let accepted = api.accept_loss(&id).await?;
    let named = ids::list(accepted.loss.transactions.iter().map(|one| &one.id));
    who.note(format!("{} lost, {} half applied: {named}", accepted.loss.count, accepted.loss.half_applied));
    Ok(Json(accepted))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Recovery {
    shard: Option<String>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

#[derive(Serialize, JsonSchema)]
pub struct Recovered {
    shards: Vec<ShardView>,
}

pub async fn recover(api: App, Parsed(Recovery { shard, .. }): Parsed<Recovery>) -> Shown<Recovered> {
    Ok(Json(Recovered { shards: api.recover(shard.as_deref()).await? }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BranchFilter {
    #[serde(default)]
    limit: Limit,
    /// The `next` of the page before.
    after: Option<usize>,
    shard: Option<ShardId>,
    owner: Option<Owner>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Branches")]
pub struct PreparedBranches {
    branches: Vec<BranchView>,
    next: Option<String>,
    unreachable: Vec<ShardId>,
}

pub async fn branches(
    api: App,
    Params(BranchFilter { limit, after, shard, owner }): Params<BranchFilter>,
) -> Json<PreparedBranches> {
    let ((all, unreachable), skipped) = (api.branches().await, after.unwrap_or_default());
    let is_wanted = |branch: &BranchView| {
        shard.as_ref().is_none_or(|id| *id == branch.shard) && owner.is_none_or(|owner| owner == branch.owner)
    };
    let mut branches = Vec::from_iter(all.into_iter().filter(is_wanted).skip(skipped));
    let next = limit.cut(&mut branches, |_| (skipped + limit.0).to_string());
    Json(PreparedBranches { branches, next, unreachable })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OrphanFilter {
    #[serde(default)]
    limit: Limit,
    after: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Orphans {
    orphans: Vec<Orphan>,
    next: Option<String>,
    unreachable: Vec<ShardId>,
}

pub async fn orphans(api: App, Params(OrphanFilter { limit, after }): Params<OrphanFilter>) -> Shown<Orphans> {
    let (mut orphans, unreachable) = api.orphans(&after.unwrap_or_default(), limit.to_fetch()).await?;
    let next = limit.cut(&mut orphans, |orphan| orphan.id.clone());
    Ok(Json(Orphans { orphans, next, unreachable }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resolution {
    outcome: Forced,
    reason: Why,
}

pub async fn resolve(
    api: App,
    Part(id): Part,
    Parsed(Resolution { outcome, reason }): Parsed<Resolution>,
) -> Shown<Resolved> {
    if reason.is_blank {
        return Err(Code::InvalidRequest.error("forcing an outcome needs a `reason`").into());
    }
    Ok(Json(api.resolve_orphan(id, outcome).await?))
}

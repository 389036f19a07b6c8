//! The routes of rebalancing and of the placement check.

use crate::error::{Code, Error};
use crate::http::api::App;
use crate::http::body::{Parsed, Why};
use crate::http::params::{ByState, Page, Params, Part};
use crate::http::reply::Shown;
use crate::http::visit::Who;
use crate::ids::Digest;
use crate::rebalance::{self, RebalanceState, Report, Steer, View};
use crate::value::Param;
use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "RebalanceRequest")]
pub struct Start {
    dry_run: bool,
    /// 0 for no limit.
    rows_per_second: Option<u64>,
    /// The `placement` of a dry run. The start is refused if it would apply another.
    placement: Option<Digest>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `key` and `to`")]
#[schemars(rename = "MoveRequest")]
pub struct Move {
    /// An array if the table's key has several columns.
    key: Param,
    to: Option<String>,
    /// In place of `to`, leaves the key to the strategy again.
    #[serde(default)]
    unpin: bool,
    #[serde(default)]
    dry_run: bool,
    /// The `placement` of a dry run. The start is refused if it would apply another.
    placement: Option<Digest>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "PlacementCheckRequest")]
pub struct Check {
    #[serde(rename = "move")]
    moves: bool,
    rows_per_second: Option<u64>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "RebalanceAction")]
pub struct Action {
    rows_per_second: Option<u64>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

fn hide_data(view: &mut View) {
    view.error.iter_mut().for_each(Error::hide_data);
}

pub async fn start(
    api: App,
    Part(table): Part,
    Parsed(Start { dry_run, rows_per_second: rate, placement, .. }): Parsed<Start>,
) -> Shown<Report> {
    Ok(Json(api.rebalancer.rebalance(&table, &rebalance::Start { dry_run, rate, placement }).await?))
}

pub async fn move_key(
    api: App,
    Part(table): Part,
    Parsed(Move { key, to, unpin, dry_run, placement, .. }): Parsed<Move>,
) -> Shown<Report> {
    if to.is_some() == unpin {
        return Err(Code::InvalidRequest.error("give either `to` or `unpin`").into());
    }
    Ok(Json(
        api.rebalancer
            .move_key(&table, &key, to.as_deref(), &rebalance::Start { dry_run, rate: None, placement })
            .await?,
    ))
}

pub async fn check(
    api: App,
    Part(table): Part,
    Parsed(Check { moves, rows_per_second, .. }): Parsed<Check>,
) -> Shown<Report> {
    Ok(Json(api.rebalancer.check(&table, moves, rows_per_second).await?))
}

pub async fn steer(api: App, steer: Steer, Part(table): Part, Parsed(action): Parsed<Action>) -> Shown<View> {
    Ok(Json(api.rebalancer.steer(&table, steer, action.rows_per_second).await?))
}

pub async fn show(api: App, who: Who, Part(table): Part) -> Shown<View> {
    Ok(Json(who.shown(api.rebalancer.view(&table).await?, hide_data)))
}

pub async fn list(api: App, who: Who, Params(filter): Params<ByState<RebalanceState>>) -> Page {
    let views = api.rebalancer.list().await?.into_iter().map(|view| who.shown(view, hide_data));
    filter.page("rebalances", views.collect(), |view| (&view.table, view.state))
}

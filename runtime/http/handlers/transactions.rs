//! The routes with which operators see and abort transactions.

use crate::http::api::App;
use crate::http::body::{Parsed, Reason};
use crate::http::params::{Limit, Page, Params, Part};
use crate::http::reply::Shown;
use crate::http::visit::Who;
use crate::ids::{ShardId, TransactionId};
use crate::protocol::State;
use crate::transactions::{Inspection, Selection, Status};
use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    #[serde(default)]
    limit: Limit,
    after: Option<TransactionId>,
    state: Option<State>,
    shard: Option<ShardId>,
    /// As it stands in the id.
    name: Option<String>,
    /// Whether it awaits recovery on some shard.
    pending: Option<bool>,
}

fn hide_data(status: &mut Status) {
    status.error.iter_mut().for_each(|error| error.hide_data());
}

pub async fn list(
    api: App,
    who: Who,
    Params(Filter { limit, after, state, shard, name, pending }): Params<Filter>,
) -> Page {
    let found = api
        .coordinator
        .inspector
        .list(&Selection { state, shard, name, pending, before: after, limit: limit.to_fetch() })
        .await?;
    limit.page("transactions", who.shown(found, |all| all.iter_mut().for_each(hide_data)), |status| {
        status.id.to_string()
    })
}

pub async fn inspect(api: App, who: Who, Part(id): Part<TransactionId>) -> Shown<Inspection> {
    Ok(Json(who.shown(api.coordinator.inspector.inspect(&id).await?, |inspection| hide_data(&mut inspection.status))))
}

pub async fn abort(api: App, Part(id): Part<TransactionId>, _: Parsed<Reason>) -> Shown<Inspection> {
    Ok(Json(api.coordinator.inspector.abort(&id).await?))
}

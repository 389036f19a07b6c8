//! The routes for tables, the schema, the config and the audit list.

use crate::admin::TableView;
use crate::admin::{Located, Spread, TableState};
use crate::config::Changes;
use crate::http::api::App;
use crate::http::body::{self, Parsed, Reason};
use crate::http::params::{ByState, Limit, Page, Params, Part};
use crate::http::reply::{Refusal, Shown};
use crate::http::visit::Who;
use crate::ids::{Serial, ShardId};
use crate::log::AuditEntry;
use crate::schema::{CopyRequest, Report};
use crate::value::Param;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TableFilter {
    #[serde(default)]
    limit: Limit,
    after: Option<String>,
    state: Option<TableState>,
    shard: Option<ShardId>,
}

pub async fn tables(
    api: App,
    who: Who,
    Params(TableFilter { limit, after, state, shard }): Params<TableFilter>,
) -> Page {
    let mut tables = Vec::from_iter(api.tables().into_iter().map(|table| who.shown(table, TableView::hide_data)));
    tables.retain(|table| shard.as_ref().is_none_or(|shard| table.layout.shards().contains(shard)));
    ByState { limit, after, state }.page("tables", tables, |table| (&table.name, table.state))
}

pub async fn spread(api: App, Part(name): Part) -> Shown<Spread> {
    Ok(Json(api.spread(&name).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyQuery {
    table: String,
    key: Param,
}

pub async fn locate(api: App, Parsed(KeyQuery { table, key }): Parsed<KeyQuery>) -> Shown<Located> {
    Ok(Json(api.locate(&table, &key).await?))
}

#[derive(Serialize, JsonSchema)]
pub struct RemovedContainer {
    container: String,
    shards: Vec<ShardId>,
}

pub async fn remove_container(
    api: App,
    Part((database, container)): Part<(String, String)>,
    _: Parsed<Reason>,
) -> Shown<RemovedContainer> {
    let container = format!("{database}/{container}");
    Ok(Json(RemovedContainer { shards: api.documents.remove(&container).await?, container }))
}

pub async fn schema(api: App, who: Who, request: Request) -> Result<Response, Refusal> {
    let (bytes, ()) = body::receive(&api, request, body::usual_limit(&api), || Ok(())).await?;
    let report = api.schema.apply(&body::parse(&bytes)?).await?;
    who.note(Vec::from_iter(report.statements.iter().map(|statement| &*statement.summary)).join("; "));
    api.uniqueness.catch_up().await;
    Ok(schema_reply(report))
}

fn schema_reply(report: Report) -> Response {
    let code = report.error.as_ref().map(|error| Extension(error.code));
    (if code.is_some() { StatusCode::CONFLICT } else { StatusCode::OK }, code, Json(report)).into_response()
}

pub async fn copy_schema(api: App, who: Who, Parsed(request): Parsed<CopyRequest>) -> Result<Response, Refusal> {
    who.note(format!("from {} to {}", request.from, request.to));
    Ok(schema_reply(api.schema.copy(&request).await?))
}

pub async fn reload(api: App, who: Who, _: Parsed<Reason>) -> Shown<Changes> {
    let changes = api.reload().await?;
    who.note(&changes);
    Ok(Json(changes))
}

#[derive(Serialize, JsonSchema)]
pub struct NewToken {
    token: String,
}

pub async fn rotate_token(api: App, _: Parsed<Reason>) -> Shown<NewToken> {
    Ok(Json(NewToken { token: api.rotate_admin_token().await?.reveal().into() }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AuditFilter {
    #[serde(default)]
    limit: Limit,
    after: Option<Serial>,
    action: Option<String>,
    /// A token's name.
    token: Option<String>,
}

pub async fn audit(
    api: App,
    who: Who,
    Params(AuditFilter { limit, after, action, token }): Params<AuditFilter>,
) -> Page {
    let is_wanted = |entry: &AuditEntry| {
        action.as_ref().is_none_or(|action| *action == entry.action)
            && token.as_ref().is_none_or(|token| *token == entry.token)
    };
    let hide_key = |entry: &mut AuditEntry| drop(entry.detail.take_if(|_| entry.action == "move_key"));
    let entries = api.audit(after, limit.to_fetch(), is_wanted).await?.into_iter();
    limit.page("audit", Vec::from_iter(entries.map(|entry| who.shown(entry, hide_key))), |entry| entry.id.to_string())
}

//! The HTTP API: parse, authorise, call, render.

mod admin;
mod auth;
mod body;
mod bulk;
mod documents;
mod events;
mod interactive;
mod listener;
mod plugins;
mod reply;
mod sagas;
mod v1;

pub use auth::{Callers, Token};
pub use listener::serve;

use crate::bulk::Imports;
use crate::documents::Documents;
use crate::error::Code;
use crate::events::Events;
use crate::sagas::Sagas;
use crate::schema::Schema;
use crate::transactions::Coordinator;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router, middleware};
use reply::Refusal;
use std::sync::Arc;
use tokio::sync::Semaphore;

struct Api {
    coordinator: Arc<Coordinator>,
    sagas: Arc<Sagas>,
    events: Arc<Events>,
    schema: Schema,
    documents: Documents,
    imports: Arc<Imports>,
    callers: Callers,
    uploads: Semaphore,
}

type App = axum::extract::State<Arc<Api>>;

pub fn router(
    coordinator: Arc<Coordinator>,
    sagas: Arc<Sagas>,
    events: Arc<Events>,
    documents: Documents,
    callers: Callers,
) -> Router {
    let uploads = Semaphore::new(plugins::MAX_UPLOADS);
    let (schema, imports) = (Schema::new(coordinator.clone()), Imports::new(coordinator.clone()));
    let api = Arc::new(Api { schema, imports, coordinator, sagas, events, documents, callers, uploads });
    let wrong_method = async || Refusal::from(Code::MethodNotAllowed.error("this route does not take that method"));
    Router::new()
        .route("/v1/transactions", post(v1::transact))
        .route("/v1/transactions/{id}", get(v1::status))
        .route("/v1/transactions/begin", post(interactive::begin))
        .route("/v1/transactions/{id}/{call}", post(interactive::drive))
        .route("/operations/dtc", post(documents::dtc))
        .route("/v1/query", post(v1::query))
        .route("/v1/export", post(bulk::export))
        .route("/v1/tables/{table}/import", post(bulk::import))
        .route("/v1/sagas", post(sagas::start))
        .route("/v1/sagas/{id}", get(sagas::status))
        .route("/admin/sagas", get(sagas::list))
        .route("/admin/sagas/{id}", get(sagas::detail))
        .route("/admin/sagas/{id}/{action}", post(sagas::act))
        .route("/v1/events", post(events::receive).get(events::chain))
        .route("/v1/events/{id}", get(events::show))
        .route("/admin/events", get(events::list))
        .route("/admin/subscriptions", get(events::subscriptions))
        .route("/admin/subscriptions/{name}", get(events::subscription).delete(events::forget))
        .route("/admin/subscriptions/{name}/pause", post(events::pause))
        .route("/admin/subscriptions/{name}/resume", post(events::resume))
        .route("/admin/subscriptions/{name}/secrets", get(events::secrets))
        .route("/admin/dead-letters", get(events::dead_letters))
        .route("/admin/dead-letters/{id}", get(events::dead_letter).delete(events::discard))
        .route("/admin/dead-letters/{id}/retry", post(events::retry))
        .route("/admin/containers/{database}/{container}", delete(admin::remove_container))
        .route("/admin/route", post(admin::route))
        .route("/admin/schema", post(admin::schema))
        .route("/admin/shards", get(admin::shards))
        .route("/admin/tables", get(admin::tables))
        .route("/admin/plugins", get(plugins::list))
        .route("/admin/plugins/{name}", put(plugins::put).delete(plugins::delete))
        .route("/admin/transactions", get(admin::transactions))
        .fallback(async || Refusal::from(Code::NotFound.error("there is no such route")))
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(api.clone(), auth::require_token))
        .route("/health", get(async || Json(serde_json::json!({"status": "ok"}))).fallback(wrong_method))
        .with_state(api)
}

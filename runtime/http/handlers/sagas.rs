//! The routes that start, show and steer sagas.

use crate::http::api::App;
use crate::http::body::{Admitted, Parsed};
use crate::http::headers::{idempotency_key, replay_header, trace_in};
use crate::http::params::{Limit, Page, Params, Part};
use crate::http::reply::{Refusal, Shown};
use crate::http::visit::Who;
use crate::ids::SagaId;
use crate::protocol::saga::SagaState;
use crate::sagas::{self, ActionName, ActionRequest, Selection, View};
use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;

pub async fn start(
    api: App,
    headers: HeaderMap,
    Admitted(mut request, _admission): Admitted<sagas::Request>,
) -> Result<Response, Refusal> {
    request.trace = trace_in(&headers);
    let (view, is_resent) = api.sagas.start(request, idempotency_key(&headers)?).await?;
    let status = match view.state {
        SagaState::Completed => StatusCode::OK,
        SagaState::Compensated | SagaState::Failed => StatusCode::CONFLICT,
        _ => StatusCode::ACCEPTED,
    };
    Ok((status, replay_header(is_resent), Json(view)).into_response())
}

pub async fn status(api: App, Part(id): Part<SagaId>) -> Shown<View> {
    let _admission = api.coordinator.tasks.admit()?;
    Ok(Json(api.sagas.view(&id, false).await?))
}

pub async fn detail(api: App, who: Who, Part(id): Part<SagaId>) -> Shown<View> {
    Ok(Json(who.shown(api.sagas.view(&id, true).await?, View::hide_data)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    #[serde(default)]
    limit: Limit,
    after: Option<SagaId>,
    state: Option<SagaState>,
    #[serde(rename = "type")]
    kind: Option<String>,
}

pub async fn list(api: App, who: Who, Params(Filter { limit, after, state, kind }): Params<Filter>) -> Page {
    let found = api.sagas.list(&Selection { state, kind, before: after, limit: limit.to_fetch() }).await?;
    limit.page("sagas", who.shown(found, |all| all.iter_mut().for_each(View::hide_data)), |saga| saga.id.to_string())
}

pub async fn act(
    api: App,
    name: ActionName,
    Part(id): Part<SagaId>,
    Parsed(request): Parsed<ActionRequest>,
) -> Shown<View> {
    api.sagas.act(&id, name, request).await?;
    Ok(Json(api.sagas.view(&id, true).await?))
}

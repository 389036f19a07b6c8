//! The routes that start, show and steer sagas.

use super::App;
use super::admin::{page, page_size};
use super::body::{self, Admitted};
use super::reply::Refusal;
use super::v1::{idempotency_key, replay_header, trace_in};
use crate::error::{Code, Result, shorten};
use crate::ids::SagaId;
use crate::protocol::saga::SagaState;
use crate::sagas::{self, ActionName, ActionRequest, Selection, View};
use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

type Shown = Result<Json<View>, Refusal>;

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

async fn show(api: App, id: Result<Path<SagaId>, PathRejection>, in_detail: bool) -> Shown {
    let Path(id) = id.map_err(|_| Code::NotFound.error("this is not a saga id"))?;
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.sagas.view(&id, in_detail).await?))
}

pub async fn status(api: App, id: Result<Path<SagaId>, PathRejection>) -> Shown {
    show(api, id, false).await
}

pub async fn detail(api: App, id: Result<Path<SagaId>, PathRejection>) -> Shown {
    show(api, id, true).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    limit: Option<usize>,
    after: Option<SagaId>,
    state: Option<SagaState>,
    #[serde(rename = "type")]
    kind: Option<String>,
}

pub async fn list(api: App, filter: Result<Query<Filter>, QueryRejection>) -> super::admin::Page {
    let Query(Filter { limit, after, state, kind }) =
        filter.map_err(|rejection| Code::InvalidRequest.error(shorten(&rejection.body_text(), 400)))?;
    let (limit, _admission) = (page_size(limit)?, api.coordinator.admit()?);
    let found = api.sagas.list(&Selection { state, kind, before: after, limit: limit + 1 }).await?;
    page("sagas", "id", found.iter().map(|view| serde_json::json!(view)).collect(), limit)
}

pub async fn act(api: App, path: Result<Path<(SagaId, ActionName)>, PathRejection>, request: Request) -> Shown {
    let (bytes, _admission) = body::receive(request, body::usual_limit(&api), api.coordinator.admit()).await?;
    let Path((id, name)) = path.map_err(|_| Code::NotFound.error("this is not a saga id and one of its actions"))?;
    api.sagas.act(&id, name, if bytes.is_empty() { ActionRequest::default() } else { body::parse(&bytes)? }).await?;
    Ok(Json(api.sagas.view(&id, true).await?))
}

//! What every route's request passes: its token and role, its place, the audit list, its span and its counts.

use super::api::{Api, App};
use super::body;
use super::connections::Connection;
use super::forwarding::{self, Routed};
use super::reply::Refusal;
use super::route::{Access, AnsweredBy, Facts};
use super::visit::Visit;
use crate::admin::{Action, Caller};
use crate::error::{Code, Result};
use crate::telemetry::{self, METRICS};
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, Uri};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;
use tracing::{Instrument, Span};

const PIECE_BYTES: usize = 256 << 10;
const LAST_WORD: std::time::Duration = std::time::Duration::from_millis(300);

fn identify(api: &Api, headers: &HeaderMap) -> Result<Caller> {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, given) = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or_else(|| Code::Unauthorized.error("send the header `Authorization: Bearer TOKEN`"))?;
    api.caller(given.trim()).ok_or_else(|| Code::Unauthorized.error("the token is wrong"))
}

fn authorise(api: &Api, access: Access, headers: &HeaderMap) -> Result<Caller> {
    let caller = identify(api, headers)?;
    if access.roles().contains(&caller.role) {
        return Ok(caller);
    }
    let needed = match access {
        Access::App => "`admin` or `app`",
        Access::Viewer => "`admin` or `viewer`",
        _ => "`admin`",
    };
    Err(Code::Forbidden.error(format!("this route needs the role {needed}, which token `{}` lacks", caller.name)))
}

async fn audited(api: &Api, facts: Facts, visit: &Visit, mut request: Request, next: Next) -> Result<Response> {
    let mut query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let mut reason = query.find(|(name, _)| name == "reason").map(|(_, reason)| reason.into_owned());
    let mut detail = None;
    if facts.has_reason {
        let (head, unread) = request.into_parts();
        let bytes = body::receive(api, Request::from_parts(head.clone(), unread), body::SMALL, || Ok(())).await?.0;
        let mut fields: serde_json::Map<_, _> = body::parse(&bytes).unwrap_or_default();
        reason = fields.shift_remove("reason").and_then(|reason| reason.as_str().map(String::from));
        fields.retain(|_, value| !value.is_null() && *value != false);
        detail = (!fields.is_empty()).then(|| serde_json::Value::from(fields).to_string());
        request = Request::from_parts(head, bytes.into());
    }
    let line = format!("{} {}", request.method(), request.uri());
    let entry =
        api.begin_action(Action { token: &visit.caller.name, name: facts.name, request: line, reason, detail }).await;
    let response = next.run(request).await;
    let (detail, code) = (visit.detail.lock().take(), response.extensions().get::<Code>().copied());
    api.end_action(entry, detail, code).await;
    Ok(response)
}

async fn handle(api: &Api, facts: Facts, visit: &Visit, request: Request, next: Next) -> Result<Response> {
    if matches!(facts.access, Access::App | Access::AnyToken) {
        return Ok(next.run(request).await);
    }
    let _admitted = (api.coordinator.tasks.admit_uncounted()?, api.places.take(visit.caller.role)?);
    match facts.access {
        Access::Action => Box::pin(audited(api, facts, visit, request, next)).await,
        _ => Ok(next.run(request).await),
    }
}

async fn handle_as_node(api: &Api, facts: Facts, visit: &Visit, request: Request, next: Next) -> Result<Response> {
    if facts.answered_by == AnsweredBy::EvenWithoutLog {
        return handle(api, facts, visit, request, next).await;
    }
    api.coordinator.nodes.catch_up().await?;
    let handled = async {
        match forwarding::route(api, facts, request).await? {
            Routed::Here(request) => handle(api, facts, visit, request, next).await,
            Routed::Answered(response) => Ok(response),
        }
    };
    // A commit that waits for the log answers first, since it can name its transaction.
    let lost = async { (api.coordinator.log.given_up().await, tokio::time::sleep(LAST_WORD).await).0 };
    tokio::select! {
        biased;
        handled = handled => handled,
        lost = lost => Err(forwarding::unanswered(facts.method, lost)),
    }
}

async fn pass(api: &Api, facts: Facts, mut request: Request, next: Next) -> Result<Response> {
    if facts.access == Access::Public {
        return Ok(next.run(request).await);
    }
    let caller = authorise(api, facts.access, request.headers())?;
    let connection = request.extensions().get::<Arc<Connection>>().cloned().unwrap_or_default();
    let busy = connection.busy();
    let visit = Arc::new(Visit { caller, connection, buffered: Mutex::default(), detail: Mutex::default() });
    request.extensions_mut().insert(visit.clone());
    let mut response = match api.coordinator.nodes.is_lone() {
        true => handle(api, facts, &visit, request, next).await?,
        false => Box::pin(handle_as_node(api, facts, &visit, request, next)).await?,
    };
    if !matches!(facts.access, Access::App | Access::AnyToken) {
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let large = response.body().size_hint().exact().filter(|size| *size > PIECE_BYTES as u64);
    // A large reply that a client reads slowly is still in memory, and so still in flight.
    let held = (busy, large.and_then(|_| api.coordinator.tasks.admit().ok()));
    if let Some(size) = large {
        response.headers_mut().insert(CONTENT_LENGTH, size.into());
        response = response.map(in_pieces);
    }
    Ok(response.map(|body| {
        Body::new(body.map_err(move |error| {
            let _ = &held;
            error
        }))
    }))
}

/// hyper would take a whole body at once, and drop it long before it is sent.
fn in_pieces(body: Body) -> Body {
    let split = |whole: Bytes| {
        let starts = (0..whole.len()).step_by(PIECE_BYTES);
        stream::iter(
            starts.map(move |start| Ok::<_, axum::Error>(whole.slice(start..whole.len().min(start + PIECE_BYTES)))),
        )
    };
    Body::from_stream(body.into_data_stream().map_ok(split).try_flatten())
}

/// Probes and dashboards would drown the traces of real work.
fn span_of(facts: Facts, headers: &HeaderMap) -> Span {
    if !matches!(facts.access, Access::App | Access::Action) {
        return Span::none();
    }
    let span = tracing::trace_span!(
        "request",
        otel.name = format!("{} {}", facts.method, facts.path),
        otel.kind = "server",
        http.request.method = facts.method,
        http.route = facts.path,
        http.response.status_code = tracing::field::Empty,
    );
    telemetry::join(span, headers.get("traceparent").and_then(|value| value.to_str().ok()))
}

pub async fn guard(State((api, facts)): State<(Arc<Api>, Facts)>, request: Request, next: Next) -> Response {
    let (start, span) = (Instant::now(), span_of(facts, request.headers()));
    let response = pass(&api, facts, request, next).instrument(span.clone()).await;
    let response = response.unwrap_or_else(|error| Refusal::from(error).into_response());
    span.record("http.response.status_code", i64::from(response.status().as_u16()));
    if response.status().is_server_error() {
        telemetry::mark_failed(&span, response.extensions().get().copied().unwrap_or(Code::Internal));
    }
    METRICS.requests.with_label_values(&[facts.name, response.status().as_str()]).inc();
    METRICS.request_duration.with_label_values(&[facts.name]).observe(start.elapsed().as_secs_f64());
    response
}

/// Gives the last segments of the routes that differ from `path` only in their last segment.
fn neighbours(path: &str) -> Vec<&'static str> {
    let parent = Vec::from_iter(path.rsplit('/').skip(1));
    let last_part = |route: super::route::Route| {
        let mut parts = route.facts.path.rsplit('/');
        let (last, own) = (parts.next()?, Vec::from_iter(parts));
        let fits = own.len() == parent.len()
            && own.iter().zip(&parent).all(|(own, given)| own == given || own.starts_with('{'));
        fits.then_some(last)
    };
    BTreeSet::from_iter(super::routes::all().filter_map(last_part)).into_iter().collect()
}

pub async fn no_route(api: App, uri: Uri, headers: HeaderMap) -> Refusal {
    let unknown = || match &neighbours(uri.path())[..] {
        [] => Code::NotFound.error("there is no such route"),
        others => Code::NotFound.error(format!("there is no such route; its last part can be: {}", others.join(", "))),
    };
    identify(&api, &headers).err().unwrap_or_else(unknown).into()
}

pub async fn wrong_method(api: App, uri: Uri, headers: HeaderMap) -> Refusal {
    let is_public = matches!(uri.path(), "/" | "/health" | "/ready");
    let stranger = identify(&api, &headers).err().filter(|_| !is_public);
    stranger.unwrap_or_else(|| Code::MethodNotAllowed.error("this route does not take that method")).into()
}

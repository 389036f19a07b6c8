//! The routes that bring events in, show them, and steer subscriptions.

use super::App;
use super::admin::{Page, page, page_of, page_size};
use super::body;
use super::reply::Refusal;
use super::v1::trace_in;
use crate::envelope::{Attributes, with_data};
use crate::error::{Code, Result, shorten};
use crate::events::{MAX_EVENTS, Receipt};
use crate::log::LetterId;
use crate::value::Param;
use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request};
use axum::http::{HeaderMap, StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use std::sync::Arc;

type Reply = Result<Response, Refusal>;
type Part<T = String> = Result<Path<T>, PathRejection>;

fn part<T>(path: Part<T>) -> Result<T> {
    path.map(|path| path.0).map_err(|_| Code::NotFound.error("there is no such route"))
}

fn query<T>(query: Result<Query<T>, QueryRejection>) -> Result<T> {
    query.map(|query| query.0).map_err(|rejection| Code::InvalidRequest.error(shorten(&rejection.body_text(), 400)))
}

fn from_headers(headers: &HeaderMap, body: &[u8]) -> Result<Attributes> {
    let mut attributes = Attributes::new();
    for (name, value) in headers.iter().filter_map(|(name, value)| Some((name.as_str().strip_prefix("ce-")?, value))) {
        let text = percent_encoding::percent_decode(value.as_bytes()).decode_utf8();
        let text = text.map_err(|_| Code::InvalidEvent.error(format!("the header `ce-{name}` is not UTF-8")))?;
        attributes.insert(name.into(), Param::text(text));
    }
    with_data(attributes, headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()), body)
}

/// `None` for a body that is no array.
fn batch_in(body: &[u8]) -> Result<Option<Vec<Result<Attributes>>>> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii_start();
    if !body.starts_with(b"[") {
        return Ok(None);
    }
    let items: Vec<&serde_json::value::RawValue> = serde_json::from_slice(body)
        .map_err(|error| Code::InvalidJson.error(format!("the body is not valid JSON: {error}")))?;
    if items.len() > MAX_EVENTS {
        return Err(
            Code::LimitExceeded.error(format!("there are {} events, and a batch may have {MAX_EVENTS}", items.len()))
        );
    }
    let read = |item: &serde_json::value::RawValue| {
        serde_json::from_str(item.get()).map_err(|_| Code::InvalidEvent.error("an event must be a JSON object"))
    };
    Ok(Some(items.into_iter().map(read).collect()))
}

pub async fn receive(api: App, headers: HeaderMap, request: Request) -> Reply {
    let (bytes, admission) = body::receive(request, body::usual_limit(&api), api.coordinator.admit()).await?;
    let trace = trace_in(&headers);
    let read =
        |attributes: Result<Attributes>| api.coordinator.publisher.outside(attributes?, trace.as_ref()).map(Arc::new);
    let is_binary = headers.contains_key("ce-specversion");
    if !is_binary && let Some(batch) = batch_in(&bytes)? {
        let in_batch =
            |(index, one)| read(one).map_err(|error| error.context(format!("event {index}")).in_operation(index));
        let events = batch.into_iter().enumerate().map(in_batch).collect::<Result<Vec<_>>>()?;
        let receipts: Vec<Receipt> = api.events.receive(admission, &events).await?;
        return Ok(Json(json!({ "events": receipts })).into_response());
    }
    let event = read(if is_binary { from_headers(&headers, &bytes) } else { body::parse(&bytes) })?;
    Ok(Json(api.events.receive(admission, &[event]).await?.pop()).into_response())
}

pub async fn show(api: App, id: Part) -> Reply {
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.events.event(&part(id)?).await?).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChainQuery {
    correlation_id: String,
}

pub async fn chain(api: App, wanted: Result<Query<ChainQuery>, QueryRejection>) -> Reply {
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.events.chain(&query(wanted)?.correlation_id).await?).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventFilter {
    limit: Option<usize>,
    after: Option<String>,
    topic: Option<String>,
}

pub async fn list(api: App, filter: Result<Query<EventFilter>, QueryRejection>) -> Reply {
    let (EventFilter { limit, after, topic }, _admission) = (query(filter)?, api.coordinator.admit()?);
    Ok(Json(api.events.newest(topic.as_deref(), after.as_deref(), page_size(limit)?).await?).into_response())
}

pub async fn subscriptions(api: App, listing: super::admin::Listing<String>) -> Page {
    let _admission = api.coordinator.admit()?;
    let views = api.events.subscription_views().await?.iter().map(|view| json!(view)).collect();
    page_of(
        "subscriptions",
        "name",
        views,
        &["active", "failing", "backfilling", "blocked", "paused", "removed"],
        listing,
    )
}

pub async fn subscription(api: App, name: Part) -> Reply {
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.events.subscription_view(&part(name)?).await?).into_response())
}

async fn set_paused(api: App, name: Part, paused: bool) -> Reply {
    let (name, _admission) = (part(name)?, api.coordinator.admit()?);
    api.events.set_paused(&name, paused).await?;
    Ok(Json(api.events.subscription_view(&name).await?).into_response())
}

pub async fn pause(api: App, name: Part) -> Reply {
    set_paused(api, name, true).await
}

pub async fn resume(api: App, name: Part) -> Reply {
    set_paused(api, name, false).await
}

pub async fn secrets(api: App, name: Part) -> Page {
    Ok(Json(json!({ "secrets": api.events.secrets(&part(name)?)? })))
}

pub async fn forget(api: App, name: Part) -> Page {
    let (name, _admission) = (part(name)?, api.coordinator.admit()?);
    api.events.forget(&name).await?;
    Ok(Json(json!({"name": name, "state": "forgotten"})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LetterFilter {
    limit: Option<usize>,
    after: Option<LetterId>,
    subscription: Option<String>,
}

pub async fn dead_letters(api: App, filter: Result<Query<LetterFilter>, QueryRejection>) -> Page {
    let (LetterFilter { limit, after, subscription }, _admission) = (query(filter)?, api.coordinator.admit()?);
    let limit = page_size(limit)?;
    let letters = api.events.dead_letters(subscription.as_deref(), after.as_ref(), limit + 1).await?;
    page("dead_letters", "id", letters.iter().map(|letter| json!(letter)).collect(), limit)
}

pub async fn dead_letter(api: App, id: Part) -> Reply {
    let _admission = api.coordinator.admit()?;
    Ok(Json(api.events.dead_letter(&part(id)?.try_into()?).await?).into_response())
}

async fn remove(api: App, id: Part, retries: bool) -> Reply {
    let (id, _admission) = (LetterId::try_from(part(id)?)?, api.coordinator.admit()?);
    match api.events.remove_dead_letter(id.clone(), retries).await {
        Ok(()) => Ok(Json(json!({"id": id, "state": if retries { "delivered" } else { "dropped" }})).into_response()),
        Err(error) if error.code == Code::DeliveryFailed => {
            Ok((StatusCode::CONFLICT, Json(json!({ "error": error }))).into_response())
        }
        Err(error) => Err(error.into()),
    }
}

pub async fn retry(api: App, id: Part) -> Reply {
    remove(api, id, true).await
}

pub async fn discard(api: App, id: Part) -> Reply {
    remove(api, id, false).await
}

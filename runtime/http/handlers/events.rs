//! The routes that bring events in, show them, and steer subscriptions.

use crate::envelope::{Attributes, with_data};
use crate::error::{Code, Error, Result};
use crate::events::{
    Chain, EventPage, EventView, LetterView, MAX_EVENTS, Receipt, SubscriptionState, SubscriptionView,
};
use crate::http::api::App;
use crate::http::body::{self, Parsed, Reason};
use crate::http::headers::trace_in;
use crate::http::params::{ByState, Limit, Page, Params, Part};
use crate::http::reply::{Refusal, Shown};
use crate::http::visit::Who;
use crate::log::LetterId;
use crate::value::Param;
use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderMap, header::CONTENT_TYPE};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The body that [`receive`] takes apart by hand.
pub struct Outside;

impl JsonSchema for Outside {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "OutsideEvents".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let one = json_schema!({"type": "object", "anyOf": [
            {"title": "a CloudEvent", "required": ["specversion", "id", "source", "type"], "properties": {"specversion": {"const": "1.0"}}},
            {"title": "the short form", "required": ["id", "topic"], "properties": {"topic": {"type": "string"}, "key": {}, "payload": {}}},
        ]});
        json_schema!({"anyOf": [one, {"type": "array", "items": one, "maxItems": MAX_EVENTS}]})
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Received {
    One(Receipt),
    Batch { events: Vec<Receipt> },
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

pub async fn receive(api: App, headers: HeaderMap, request: Request) -> Shown<Received> {
    let (bytes, admission) =
        body::receive(&api, request, body::usual_limit(&api), || api.coordinator.tasks.admit()).await?;
    let trace = trace_in(&headers);
    let read =
        |attributes: Result<Attributes>| api.coordinator.publisher.outside(attributes?, trace.as_ref()).map(Arc::new);
    let is_binary = headers.contains_key("ce-specversion");
    if !is_binary && let Some(batch) = batch_in(&bytes)? {
        let in_batch =
            |(index, one)| read(one).map_err(|error| error.context(format!("event {index}")).in_operation(index));
        let events = batch.into_iter().enumerate().map(in_batch).collect::<Result<Vec<_>>>()?;
        return Ok(Json(Received::Batch { events: api.events.receive(admission, &events).await? }));
    }
    let event = read(if is_binary { from_headers(&headers, &bytes) } else { body::parse(&bytes) })?;
    let receipt = api.events.receive(admission, &[event]).await?.pop();
    Ok(Json(Received::One(receipt.ok_or_else(|| Code::Internal.error("the event has no receipt"))?)))
}

pub async fn show(api: App, Part(id): Part) -> Shown<EventView> {
    let _admission = api.coordinator.tasks.admit()?;
    Ok(Json(api.events.event(&id).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChainQuery {
    correlation_id: String,
}

pub async fn chain(api: App, Params(wanted): Params<ChainQuery>) -> Shown<Chain> {
    let _admission = api.coordinator.tasks.admit()?;
    Ok(Json(api.events.chain(&wanted.correlation_id).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EventFilter {
    #[serde(default)]
    limit: Limit,
    after: Option<String>,
    topic: Option<String>,
}

pub async fn list(api: App, Params(EventFilter { limit, after, topic }): Params<EventFilter>) -> Shown<EventPage> {
    Ok(Json(api.events.newest(topic.as_deref(), after.as_deref(), limit.0).await?))
}

fn hide_data(subscription: &mut SubscriptionView) {
    subscription.error.iter_mut().for_each(Error::hide_data);
}

pub async fn subscriptions(api: App, who: Who, Params(filter): Params<ByState<SubscriptionState>>) -> Page {
    let views = who.shown(api.events.subscription_views().await?, |all| all.iter_mut().for_each(hide_data));
    filter.page("subscriptions", views, |view| (&view.name, view.state))
}

pub async fn subscription(api: App, who: Who, Part(name): Part) -> Shown<SubscriptionView> {
    Ok(Json(who.shown(api.events.subscription_view(&name).await?, hide_data)))
}

pub async fn pause(api: App, Part(name): Part, _: Parsed<Reason>) -> Shown<SubscriptionView> {
    api.events.set_paused(&name, true).await?;
    Ok(Json(api.events.subscription_view(&name).await?))
}

pub async fn resume(api: App, Part(name): Part, _: Parsed<Reason>) -> Shown<SubscriptionView> {
    api.events.set_paused(&name, false).await?;
    Ok(Json(api.events.subscription_view(&name).await?))
}

#[derive(Serialize, JsonSchema)]
pub struct Secrets {
    secrets: Vec<String>,
}

pub async fn secrets(api: App, Part(name): Part) -> Shown<Secrets> {
    Ok(Json(Secrets { secrets: api.events.secrets(&name)? }))
}

#[derive(Serialize, JsonSchema)]
pub struct Forgotten {
    name: String,
    state: &'static str,
}

pub async fn forget(api: App, Part(name): Part, _: Parsed<Reason>) -> Shown<Forgotten> {
    api.events.forget(&name).await?;
    Ok(Json(Forgotten { name, state: "forgotten" }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LetterFilter {
    #[serde(default)]
    limit: Limit,
    #[schemars(with = "Option<String>")]
    after: Option<LetterId>,
    subscription: Option<String>,
}

pub async fn dead_letters(
    api: App,
    who: Who,
    Params(LetterFilter { limit, after, subscription }): Params<LetterFilter>,
) -> Page {
    let letters = api.events.dead_letters(subscription.as_deref(), after.as_ref(), limit.to_fetch()).await?;
    let letters = who.shown(letters, |all| all.iter_mut().for_each(LetterView::hide_data));
    limit.page("dead_letters", letters, |view| view.letter.id.to_string())
}

pub async fn dead_letter(api: App, who: Who, Part(id): Part) -> Shown<LetterView> {
    Ok(Json(who.shown(api.events.dead_letter(&id.try_into()?).await?, LetterView::hide_data)))
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RemovedLetter")]
pub struct Removed {
    id: String,
    /// `delivered` or `dropped`.
    state: &'static str,
}

async fn remove(api: App, id: String, retries: bool) -> Shown<Removed> {
    match api.events.remove_dead_letter(id.clone().try_into()?, retries).await {
        Ok(()) => Ok(Json(Removed { id, state: if retries { "delivered" } else { "dropped" } })),
        Err(error) if error.code == Code::DeliveryFailed => Err(Refusal::conflict(error)),
        Err(error) => Err(error.into()),
    }
}

pub async fn retry(api: App, Part(id): Part, _: Parsed<Reason>) -> Shown<Removed> {
    remove(api, id, true).await
}

pub async fn discard(api: App, Part(id): Part, _: Parsed<Reason>) -> Shown<Removed> {
    remove(api, id, false).await
}

//! Takes a request to the node that has what it is about.

use super::api::Api;
use super::body;
use super::peers::NOT_TAKEN;
use super::route::{AnsweredBy, Facts};
use crate::error::{Code, Error, Result};
use crate::ids::{NodeId, SagaId, TransactionId};
use axum::body::Bytes;
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

const RETRY: Duration = Duration::from_millis(50);
const PASSED_ON: [&str; 3] = ["content-type", "idempotency-key", "traceparent"];

pub enum Routed {
    Here(Request),
    Answered(Response),
}

enum Miss {
    NotSent(anyhow::Error),
    /// The request may have taken effect.
    NoAnswer(anyhow::Error),
}

/// Gives the node that must answer, or `None` for this node, which also answers for an invalid id.
fn addressee(api: &Api, answered_by: AnsweredBy, path: &str) -> Option<NodeId> {
    let (nodes, id) = (&api.coordinator.nodes, path.split('/').nth(3).unwrap_or_default());
    let (id, members) = (percent_encoding::percent_decode_str(id).decode_utf8_lossy(), &nodes.roster().members);
    let node = match answered_by {
        AnsweredBy::Any | AnsweredBy::EvenWithoutLog => return None,
        AnsweredBy::Leader => members.leader(),
        AnsweredBy::OfTransaction => id.parse::<TransactionId>().ok()?.serial().node(),
        AnsweredBy::OfSaga => members.heir(id.parse::<SagaId>().ok()?.serial().node()),
    };
    (node != nodes.own && members.present.contains(&node)).then_some(node)
}

async fn send(api: &Api, node: NodeId, head: &Parts, body: Bytes) -> Result<Response, Miss> {
    let peer = api.coordinator.nodes.peer(node).map_err(Miss::NotSent)?;
    let headers = head.headers.iter().filter(|(name, _)| *name == AUTHORIZATION || PASSED_ON.contains(&name.as_str()));
    // A URL takes a backslash for a slash.
    let target = head.uri.path_and_query().map_or("/", |path| path.as_str()).replace('\\', "%5C");
    let request = peer.request(head.method.clone(), &target);
    let request = request.headers(headers.map(|(name, value)| (name.clone(), value.clone())).collect()).body(body);
    let lost = |error: reqwest::Error| {
        if error.is_connect() { Miss::NotSent(error.into()) } else { Miss::NoAnswer(error.into()) }
    };
    let answer = request.send().await.map_err(lost)?;
    if answer.status() == NOT_TAKEN {
        return Err(Miss::NotSent(anyhow::anyhow!("it is starting, or another node has its address")));
    }
    let (status, headers) = (answer.status(), answer.headers().clone());
    let mut response = (status, answer.bytes().await.map_err(lost)?).into_response();
    response.headers_mut().extend(
        [CONTENT_TYPE, RETRY_AFTER].into_iter().filter_map(|name| Some((name.clone(), headers.get(name)?.clone()))),
    );
    Ok(response)
}

async fn here(api: &Api, answered_by: AnsweredBy, request: Request) -> Result<Routed> {
    if answered_by == AnsweredBy::Leader {
        let late = |_| Code::NodeUnavailable.error("this node is taking over as the leader");
        timeout(api.coordinator.nodes.patience(), api.events.leading.cancelled()).await.map_err(late)?;
    }
    Ok(Routed::Here(request))
}

/// Call it when this node has caught up. If the other node departs, the request goes to whichever has its work then.
pub async fn route(api: &Api, Facts { answered_by, method, .. }: Facts, request: Request) -> Result<Routed> {
    if addressee(api, answered_by, request.uri().path()).is_none() {
        return here(api, answered_by, request).await;
    }
    let is_dots = |part: &str| matches!(&*percent_encoding::percent_decode_str(part).decode_utf8_lossy(), "." | "..");
    if request.uri().path().split('/').any(is_dots) {
        return Err(Code::NotFound.error("nothing is named `.` or `..`"));
    }
    let (nodes, (head, unread)) = (&api.coordinator.nodes, request.into_parts());
    let body = body::receive(api, Request::from_parts(head.clone(), unread), body::usual_limit(api), || Ok(())).await?;
    let (body, deadline) = (Bytes::from(body.0), Instant::now() + nodes.patience());
    // Once its node has departed, a call on a transaction only tells its outcome.
    let can_repeat = method == "GET" || answered_by == AnsweredBy::OfTransaction;
    let mut was_sent = false;
    while let Some(node) = addressee(api, answered_by, head.uri.path()) {
        let sent = tokio::select! {
            biased;
            sent = send(api, node, &head, body.clone()) => sent,
            () = nodes.departure_of(node) => Err(Miss::NoAnswer(anyhow::anyhow!("it has departed"))),
        };
        match sent {
            Ok(response) => return Ok(Routed::Answered(response)),
            Err(Miss::NotSent(cause)) if Instant::now() >= deadline => return Err(nodes.unreachable(node, &cause)),
            Err(Miss::NotSent(_)) => sleep(RETRY).await,
            Err(Miss::NoAnswer(cause)) => {
                if !can_repeat || timeout(nodes.patience(), nodes.departure_of(node)).await.is_err() {
                    return Err(unanswered(method, nodes.unreachable(node, &cause)));
                }
                was_sent = true;
            }
        }
    }
    nodes.catch_up().await.map_err(|error| if was_sent { unanswered(method, error) } else { error })?;
    here(api, answered_by, Request::from_parts(head, body.into())).await
}

/// Gives the error for a request that was forwarded, and whose answer cannot be waited for.
pub fn unanswered(method: &str, cause: Error) -> Error {
    if method == "GET" {
        cause
    } else {
        Code::InDoubt.error(format!("the request may or may not take effect: {cause}"))
    }
}

//! Reads a request's body, within the limits on size, time and requests in flight.

use super::Api;
use super::reply::Refusal;
use crate::error::{Code, Result, shorten};
use crate::transactions::Admission;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header::EXPECT;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

pub const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// A client that is still sending would see a reset in place of our refusal, so read on for a moment.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Admitted<T>(pub T, pub Admission);

async fn read(body: &mut Body, (limit, setting): (usize, &str)) -> Result<Vec<u8>> {
    let too_large = || Code::BodyTooLarge.error(format!("the body is larger than {setting} ({limit})"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Code::InvalidRequest.error(format!("cannot read the body: {error}")))?;
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
        if bytes.len() > limit {
            return Err(too_large());
        }
    }
    Ok(bytes)
}

pub fn usual_limit(api: &Api) -> (usize, &'static str) {
    (api.coordinator.limits.body_bytes, "limits.body_bytes")
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_start();
    let malformed = |error: serde_json::Error| Code::InvalidJson.error(format!("the body is not valid JSON: {error}"));
    // serde would also fill a struct from an array.
    if bytes.starts_with(b"{")
        && let Ok(request) = serde_json::from_slice(bytes)
    {
        return Ok(request);
    }
    serde_json::from_slice::<serde::de::IgnoredAny>(bytes).map_err(malformed)?;
    let problem = match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(bytes)) {
        Err(error) if bytes.starts_with(b"{") => error.to_string(),
        _ => "the body must be a JSON object".into(),
    };
    Err(Code::InvalidRequest.error(shorten(&problem, 400)))
}

/// Reads the body of a request that was `admitted`. `limit` is its size, and the name of that limit.
pub async fn receive<T>(request: Request, limit: (usize, &str), admitted: Result<T>) -> Result<(Vec<u8>, T)> {
    let waits_to_send = request.headers().contains_key(EXPECT);
    let mut body = request.into_body();
    let received = async {
        let admission = admitted?;
        let slow =
            |_| Code::RequestTimeout.error(format!("the body did not arrive within {} s", READ_TIMEOUT.as_secs()));
        Ok((timeout(READ_TIMEOUT, read(&mut body, limit)).await.map_err(slow)??, admission))
    };
    let received = received.await;
    if received.is_err() && !waits_to_send {
        let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
    received
}

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Admitted<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Refusal> {
        let (bytes, admission) = receive(request, usual_limit(api), api.coordinator.admit()).await?;
        Ok(Self(parse(&bytes)?, admission))
    }
}

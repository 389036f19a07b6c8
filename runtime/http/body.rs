//! Reads a request's body, within the limits on size, time and requests in flight.

use super::api::Api;
use super::reply::Refusal;
use super::visit::Visit;
use crate::error::{Code, Result, shorten};
use crate::sagas::MAX_REASON_CHARS;
use crate::transactions::Admission;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header::EXPECT;
use http_body_util::BodyExt;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

pub const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// A client that is still sending would see a reset in place of our refusal, so read on for a moment.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

/// So much of a body does not count against `limits.buffered_bytes`, so that large requests cannot starve small ones.
const FREE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Limit {
    pub bytes: usize,
    /// The limit's name, for error messages.
    pub name: &'static str,
    /// The body counts against `limits.buffered_bytes`.
    pub is_shared: bool,
}

pub const SMALL: Limit = Limit { bytes: FREE_BYTES, name: "this route's limit", is_shared: false };

pub fn usual_limit(api: &Api) -> Limit {
    Limit { bytes: api.coordinator.limits.body_bytes, name: "limits.body_bytes", is_shared: true }
}

/// An application's body, with its place among the requests in flight.
pub struct Admitted<T>(pub T, pub Admission);

/// An operator's small body. An empty one stands for an empty object.
pub struct Parsed<T>(pub T);

/// The operator's reason, which is kept only in the audit list.
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, extend("maxLength" = MAX_REASON_CHARS))]
pub struct Why {
    pub is_blank: bool,
}

impl TryFrom<String> for Why {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let too_long = || format!("it may have {MAX_REASON_CHARS} characters");
        (text.chars().count() <= MAX_REASON_CHARS)
            .then(|| Self { is_blank: text.trim().is_empty() })
            .ok_or_else(too_long)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reason {
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

async fn read(
    api: &Api,
    visit: &Visit,
    body: &mut Body,
    Limit { bytes: most, name, is_shared }: Limit,
) -> Result<Vec<u8>> {
    let too_large = || Code::BodyTooLarge.error(format!("the body is larger than {name} ({most})"));
    if body.size_hint().lower() > most as u64 {
        return Err(too_large());
    }
    let (mut bytes, mut paid) = (Vec::new(), FREE_BYTES);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Code::InvalidRequest.error(format!("cannot read the body: {error}")))?;
        let before = bytes.len();
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
        if bytes.len() / FREE_BYTES > before / FREE_BYTES {
            visit.connection.note_progress();
        }
        if bytes.len() > most {
            return Err(too_large());
        }
        if is_shared && bytes.len() > paid {
            let kibibytes = (bytes.len() - paid).div_ceil(1024);
            let full = |_| Code::Overloaded.error("other large requests fill limits.buffered_bytes");
            visit.buffered.lock().push(api.buffers.clone().try_acquire_many_owned(kibibytes as u32).map_err(full)?);
            paid += kibibytes * 1024;
        }
    }
    Ok(bytes)
}

pub fn or_empty_object(bytes: &[u8]) -> &[u8] {
    if bytes.trim_ascii().is_empty() { b"{}" } else { bytes }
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

/// `admit` can refuse before the body is read, and gives its place only afterwards: a slow sender must not hold one.
pub async fn receive<T>(
    api: &Api,
    request: Request,
    limit: Limit,
    admit: impl Fn() -> Result<T>,
) -> Result<(Vec<u8>, T)> {
    let (head, mut body) = request.into_parts();
    let visit = head.extensions.get::<Arc<Visit>>().ok_or_else(|| Code::Internal.error("a route has no guard"))?;
    let received = async {
        let received = async {
            admit()?;
            let slow =
                |_| Code::RequestTimeout.error(format!("the body did not arrive within {} s", READ_TIMEOUT.as_secs()));
            Ok((timeout(READ_TIMEOUT, read(api, visit, &mut body, limit)).await.map_err(slow)??, admit()?))
        };
        let received = received.await;
        if received.is_err() && !head.headers.contains_key(EXPECT) {
            visit.buffered.lock().clear();
            let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
        }
        received
    };
    visit.connection.awaiting_client(received).await
}

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Admitted<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Refusal> {
        let (bytes, admission) = receive(api, request, usual_limit(api), || api.coordinator.tasks.admit()).await?;
        Ok(Self(parse(&bytes)?, admission))
    }
}

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Parsed<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Refusal> {
        Ok(Self(parse(or_empty_object(&receive(api, request, SMALL, || Ok(())).await?.0))?))
    }
}

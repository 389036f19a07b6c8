//! The request and reply headers that several routes share.

use crate::envelope::Trace;
use crate::error::{Code, Result};
use axum::http::HeaderMap;

pub const MAX_KEY_BYTES: usize = 255;

pub fn replay_header(replayed: bool) -> Option<[(&'static str, &'static str); 1]> {
    replayed.then_some([("idempotent-replayed", "true")])
}

/// An idempotency key in the header `name`.
pub fn key_in<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>> {
    let mut keys = headers.get_all(name).into_iter().map(|value| value.as_bytes());
    match (keys.next(), keys.next()) {
        (key, None) if key.is_none_or(|key| (1..=MAX_KEY_BYTES).contains(&key.len())) => Ok(key),
        _ => Err(Code::InvalidRequest.error(format!("send one {name}, of 1 to {MAX_KEY_BYTES} bytes"))),
    }
}

pub fn idempotency_key(headers: &HeaderMap) -> Result<Option<&[u8]>> {
    key_in(headers, "Idempotency-Key")
}

/// Gives the trace of the request's own span if spans are exported, and otherwise its caller's. As the W3C asks, a
/// malformed header is ignored.
pub fn trace_in(headers: &HeaderMap) -> Option<Trace> {
    Trace::parse(
        crate::telemetry::current_traceparent().as_deref().or_else(|| headers.get("traceparent")?.to_str().ok())?,
    )
}

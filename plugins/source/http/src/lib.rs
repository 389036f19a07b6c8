//! A saga step that sends one request, and another to undo it.

wit_bindgen::generate!({ path: "../../../wit", world: "operation-plugin" });

use exports::shardwright::plugin::operation::{Done, Error, Guest, Next, Step, Undo};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::value::RawValue;
use shardwright::plugin::{config, http};
use std::collections::BTreeMap;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Deserialize)]
struct Input {
    commit: Request,
    rollback: Option<Request>,
}

/// Values stay unparsed, so that no number is rounded.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Request {
    method: Option<String>,
    url: String,
    path: Vec<Box<RawValue>>,
    query: BTreeMap<String, Box<RawValue>>,
    headers: BTreeMap<String, Box<RawValue>>,
    secret_headers: BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
}

fn read(step: &Step) -> Result<Input, Error> {
    serde_json::from_str(&step.input).map_err(|error| Error::Permanent(format!("bad input: {error}")))
}

/// In a `rehearsal`, the references to the step's own output are still null.
fn plain(value: &RawValue, rehearsal: bool) -> Result<String, Error> {
    match value.get().as_bytes().first() {
        Some(b'n') if rehearsal => Ok("null".into()),
        Some(b'{' | b'[' | b'n') => {
            Err(Error::Permanent("a URL or a header takes only text, numbers and booleans".into()))
        }
        _ => Ok(serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().into())),
    }
}

fn url(request: &Request, rehearsal: bool) -> Result<String, Error> {
    let (base, query) = request.url.split_once('?').unwrap_or((&request.url, ""));
    let (mut url, mut pairs) = (base.to_owned(), Vec::from_iter((!query.is_empty()).then(|| query.to_owned())));
    for segment in &request.path {
        let segment = plain(segment, rehearsal)?;
        // Servers resolve these however they are escaped.
        if matches!(segment.as_str(), "" | "." | "..") {
            return Err(Error::Permanent(format!("`{segment}` cannot be a part of a path")));
        }
        url = format!("{}/{}", url.trim_end_matches('/'), utf8_percent_encode(&segment, RESERVED));
    }
    for (name, value) in &request.query {
        pairs.push(format!(
            "{}={}",
            utf8_percent_encode(name, RESERVED),
            utf8_percent_encode(&plain(value, rehearsal)?, RESERVED)
        ));
    }
    Ok(if pairs.is_empty() { url } else { format!("{url}?{}", pairs.join("&")) })
}

/// The request's own headers replace the `usual` ones.
fn build(request: &Request, usual: &[(&str, &str)], rehearsal: bool) -> Result<http::Request, Error> {
    let mut headers: BTreeMap<_, _> = usual.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    headers.extend(request.body.as_ref().map(|_| ("content-type".into(), "application/json".into())));
    for (name, value) in &request.headers {
        let value = plain(value, rehearsal)?;
        if value.contains(char::is_control) {
            return Err(Error::Permanent(format!("the header `{name}` is not valid: it has a control character")));
        }
        headers.insert(name.to_ascii_lowercase(), value);
    }
    for (name, secret) in &request.secret_headers {
        headers.insert(name.to_ascii_lowercase(), config::get(secret)?);
    }
    Ok(http::Request {
        method: request.method.as_deref().unwrap_or("POST").to_ascii_uppercase(),
        url: url(request, rehearsal)?,
        headers: headers.into_iter().collect(),
        body: request.body.as_ref().map(|body| body.get().into()).unwrap_or_default(),
    })
}

/// Gives the step's output.
fn send(request: &http::Request, step: &Step) -> Result<String, Error> {
    let http::Response { status, body, .. } = http::send(request)?;
    let text = String::from_utf8_lossy(&body);
    // The host shortens this, once it has hidden any secret in it.
    let problem = || format!("the service answered {status}: {}", text.chars().take(100_000).collect::<String>());
    match status {
        200..300 => {
            let json = serde_json::from_str::<&RawValue>(&text).map(|json| json.get().to_owned());
            Ok(format!(
                r#"{{"status":{status},"body":{}}}"#,
                json.unwrap_or_else(|_| serde_json::Value::from(&*text).to_string())
            ))
        }
        // The service may still be at work on an earlier attempt.
        409 if step.attempt > 1 => Err(Error::Retryable(problem())),
        408 | 425 | 429 | 500.. => Err(Error::Retryable(problem())),
        _ => Err(Error::Permanent(problem())),
    }
}

pub struct Plugin;

impl Guest for Plugin {
    fn commit(step: Step) -> Result<Done, Error> {
        let Input { commit, rollback } = read(&step)?;
        // Nothing is sent that could not be undone.
        rollback.as_ref().map(|rollback| build(rollback, &[], true)).transpose()?;
        let output = send(&build(&commit, &[("idempotency-key", &step.key)], false)?, &step)?;
        // The step's input and output already have all that the compensation needs.
        Ok(Done { output, undo: rollback.map_or(Undo::Nothing, |_| Undo::Data(Vec::new())), next: Next::Planned })
    }

    fn rollback(step: Step, _: Option<Vec<u8>>) -> Result<(), Error> {
        let Some(request) = read(&step)?.rollback else { return Ok(()) };
        let key = format!("{}-rollback", step.key);
        send(&build(&request, &[("idempotency-key", &key), ("compensates", &step.key)], false)?, &step).map(drop)
    }
}

// The exported symbol names are not valid for native linkers.
#[cfg(target_arch = "wasm32")]
export!(Plugin);

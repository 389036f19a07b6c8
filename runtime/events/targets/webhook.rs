//! Posts an event or an alert, signed as the Standard Webhooks specification says.

use super::Fault;
use crate::config::{location, signing_key};
use crate::envelope::Trace;
use crate::error::{Code, Error, Result, printable, shorten};
use crate::protocol::Millis;
use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER, USER_AGENT};
use hyper::{Request, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use sha2::Sha256;
use std::collections::BTreeMap;
use std::time::Duration;

/// The most of a reply that is read. After a longer reply, the connection is not used again.
const MAX_REPLY_BYTES: usize = 64 << 10;
/// This is shorter than the time for which most servers keep an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const OWN_HEADERS: [&str; 8] = [
    "connection",
    "content-length",
    "host",
    "traceparent",
    "transfer-encoding",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
];

pub struct Webhook {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    uri: Uri,
    location: String,
    headers: HeaderMap,
    keys: Vec<Hmac<Sha256>>,
    timeout: Duration,
}

pub fn new_secret() -> String {
    format!("whsec_{}", BASE64_STANDARD.encode(rand::random::<[u8; 32]>()))
}

fn key_of(secret: &str) -> anyhow::Result<Hmac<Sha256>> {
    signing_key(secret).and_then(|key| Hmac::new_from_slice(&key).ok()).context("its secret is not valid")
}

fn signature(key: &Hmac<Sha256>, id: &str, seconds: i64, body: &str) -> String {
    let signed = key.clone().chain_update(format!("{id}.{seconds}.")).chain_update(body).finalize();
    format!("v1,{}", BASE64_STANDARD.encode(signed.into_bytes()))
}

impl Webhook {
    pub fn new(
        url: &url::Url,
        secrets: &[String],
        extra: &BTreeMap<String, String>,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/cloudevents+json"));
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("shardwright/", env!("CARGO_PKG_VERSION"))));
        for (name, value) in extra {
            let header = HeaderName::try_from(name).ok().filter(|name| !OWN_HEADERS.contains(&name.as_str()));
            let (header, value) = header
                .zip(HeaderValue::try_from(value).ok())
                .with_context(|| format!("the header `{name}` cannot be sent"))?;
            headers.insert(header, value);
        }
        // The system's roots let a receiver have a private authority.
        #[expect(deprecated, reason = "the drivers use ring too, and a second library would only lengthen the build")]
        let (builder, provider) = (HttpsConnectorBuilder::new, rustls::crypto::ring::default_provider);
        let roots =
            (url.scheme() == "https").then(|| builder().with_provider_and_native_roots(provider()).ok()).flatten();
        let roots = roots.map_or_else(|| builder().with_provider_and_webpki_roots(provider()), Ok)?;
        let (tls, mut tcp) = (roots.https_or_http().enable_http1(), HttpConnector::new());
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let mut client = Client::builder(TokioExecutor::new());
        Ok(Self {
            client: client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(tls.wrap_connector(tcp)),
            uri: url.as_str().parse().context("`webhook` is not a valid URL")?,
            location: location(url),
            headers,
            keys: secrets.iter().map(|secret| key_of(secret)).collect::<anyhow::Result<_>>()?,
            timeout,
        })
    }

    fn error(&self, problem: impl std::fmt::Display) -> Error {
        Code::DeliveryFailed.error(format!("{}: {problem}", self.location))
    }

    async fn send(&self, id: &str, body: &str, trace: Option<&Trace>) -> Result<Option<Fault>> {
        let seconds = chrono::Utc::now().timestamp();
        let mut request = Request::post(&self.uri).header("webhook-id", id).header("webhook-timestamp", seconds);
        if !self.keys.is_empty() {
            let signatures = Vec::from_iter(self.keys.iter().map(|key| signature(key, id, seconds, body)));
            request = request.header("webhook-signature", signatures.join(" "));
        }
        if let Some(trace) = trace {
            request = request.header("traceparent", trace.as_str());
        }
        let mut request = request.body(Full::from(body.to_owned())).map_err(|error| Code::InvalidEvent.error(error))?;
        request.headers_mut().extend(self.headers.clone());
        let response = self.client.request(request).await;
        let (head, body) = response.map_err(|error| self.error(anyhow::Error::from(error).root_cause()))?.into_parts();
        // The status is the answer, however slowly a body follows.
        let body = tokio::time::timeout(self.timeout / 10, Limited::new(body, MAX_REPLY_BYTES).collect()).await;
        if head.status.is_success() {
            return Ok(None);
        }
        let body = body.ok().and_then(Result::ok).map(|body| body.to_bytes()).unwrap_or_default();
        let said = printable(&shorten(String::from_utf8_lossy(&body).trim(), 200));
        let seconds = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse::<u32>().ok());
        let error = self.error(format!("it answered {}{}{said}", head.status, if said.is_empty() { "" } else { ": " }));
        Ok(Some(Fault { least_wait: 1000 * Millis::from(seconds.unwrap_or_default()), ..error.into() }))
    }

    /// Posts a body, and gives the fault if the receiver refuses it.
    pub async fn post(&self, id: &str, body: &str, trace: Option<&Trace>) -> Result<Option<Fault>> {
        let late = |_| self.error(format!("no answer within {}", humantime::format_duration(self.timeout)));
        tokio::time::timeout(self.timeout, self.send(id, body, trace)).await.map_err(late)?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The vector that the specification's reference libraries share.
    #[test]
    fn a_signature_is_the_specifications() {
        let key = key_of("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let signed = signature(&key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1_614_265_330, r#"{"test": 2432232314}"#);
        assert_eq!(signed, "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }
}

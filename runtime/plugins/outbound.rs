//! An operation's HTTP requests, through wasi:http or our own interface. Neither follows a redirect,
//! so each hop comes here and is checked.

use super::Services;
use super::bindings::operation::shardwright::plugin::http as wit;
use super::bindings::shardwright::plugin::types;
use super::imports::NO_NETWORK;
use super::output::Transcript;
use super::sandbox::{Guest, Sandbox};
use crate::config::plugin_setting;
use crate::error::excerpt;
use futures_util::future::{BoxFuture, FutureExt};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Response, StatusCode, Uri, header};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio_util::task::AbortOnDropHandle;
use wasmtime_wasi_http::{DEFAULT_FORBIDDEN_HEADERS, Error, RequestOptions, WasiBody, WasiHttpHooks};

type Connection = Box<dyn Future<Output = Result<(), Error>> + Send>;
type Exchange = Result<(Response<WasiBody>, Connection), Error>;

/// A granted host is `name` for the usual ports, `name:port`, or either with `*.` for any subdomain.
fn admits(granted: &str, host: &str, port: Option<u16>) -> bool {
    let (name, granted_port) = match granted.rsplit_once(':').map(|(name, port)| (name, port.parse::<u16>())) {
        Some((name, Ok(port))) => (name, Some(port)),
        _ => (granted, None),
    };
    let (name, host) = (name.to_ascii_lowercase(), host.to_ascii_lowercase());
    let is_named =
        name.strip_prefix('*').filter(|rest| rest.starts_with('.')).map_or(host == name, |rest| host.ends_with(rest));
    is_named && granted_port.map_or(matches!(port, Some(80 | 443)), |granted| Some(granted) == port)
}

impl Sandbox {
    /// Gives the denial, unless the plugin may send to this URL.
    pub fn check_url(&self, url: &Uri) -> Result<(), String> {
        let usual_port = match url.scheme_str() {
            Some("http") => Some(80),
            Some("https") => Some(443),
            _ => None,
        };
        let Some(authority) =
            url.authority().filter(|authority| usual_port.is_some() && !authority.as_str().contains('@'))
        else {
            return Err("a URL must start with http:// or https://, and have a host and no user name".into());
        };
        let port = if authority.as_str() == authority.host() { usual_port } else { authority.port_u16() };
        if self.settings.get().hosts.iter().any(|granted| admits(granted, authority.host(), port)) {
            return Ok(());
        }
        let host = excerpt(authority.as_str());
        let hosts = toml::Value::from([&self.settings.get().hosts[..], std::slice::from_ref(&host)].concat());
        Err(format!(
            "it was denied the host `{host}`; to grant it, set {}",
            plugin_setting(&self.name, &format!("hosts = {hosts}"))
        ))
    }
}

pub struct Outbound {
    pub sandbox: Arc<Sandbox>,
    pub transcript: Arc<Mutex<Transcript>>,
    /// A strategy has no services.
    pub services: Option<Arc<dyn Services>>,
}

/// Whether an exchange shows that the request had no effect. A service answers 409 to a repeat that
/// overlaps the first request, and a proxy may answer 408 after passing one on.
fn was_refused(exchange: &Exchange) -> bool {
    match exchange {
        Ok((response, _)) => {
            response.status().is_client_error()
                && !matches!(response.status(), StatusCode::CONFLICT | StatusCode::REQUEST_TIMEOUT)
        }
        Err(error) => matches!(
            error,
            Error::Connect(_) | Error::Tls(_) | Error::InvalidDnsNameError(_) | Error::ConnectionTimeout
        ),
    }
}

impl Outbound {
    fn send(&self, request: Request<WasiBody>, options: Option<RequestOptions>) -> BoxFuture<'static, Exchange> {
        let services = self.services.clone().ok_or_else(|| format!("it was denied the network: {NO_NETWORK}"));
        let services = services.and_then(|services| self.sandbox.check_url(request.uri()).map(|()| services));
        let services = services.map_err(|denial| self.transcript.lock().deny(denial));
        async move {
            let services = services.map_err(|()| Error::HttpRequestDenied)?;
            // Even a GET may have an effect, whatever it should do.
            services.about_to_send().await.map_err(|_| Error::ConnectionTerminated)?;
            let exchange = wasmtime_wasi_http::default_send_request(request, options).await;
            let exchange =
                exchange.map(|(response, rest)| (response.map(BodyExt::boxed_unsync), Box::new(rest) as Connection));
            if was_refused(&exchange) {
                services.was_refused();
            }
            exchange
        }
        .boxed()
    }
}

impl WasiHttpHooks for Outbound {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Connection,
    ) -> Box<dyn Future<Output = Exchange> + Send> {
        Box::new(self.send(request, options))
    }
}

pub fn build(wit::Request { method, url, headers, body }: wit::Request) -> anyhow::Result<Request<WasiBody>> {
    let url: Uri = url.parse()?;
    let host = url.authority().map(ToString::to_string).unwrap_or_default();
    let mut request = Request::builder().method(method.as_str()).uri(url).header(header::HOST, host);
    for (name, value) in headers {
        let name: header::HeaderName = name.parse()?;
        anyhow::ensure!(
            !DEFAULT_FORBIDDEN_HEADERS.contains(&name) && name != header::CONTENT_LENGTH,
            "it cannot set `{name}`"
        );
        request = request.header(name, value);
    }
    Ok(request.body(Full::from(body).map_err(|never| match never {}).boxed_unsync())?)
}

impl wit::Host for Guest {
    async fn send(&mut self, request: wit::Request) -> Result<wit::Response, types::Error> {
        let request =
            build(request).map_err(|error| types::Error::Permanent(format!("the request is not valid: {error}")))?;
        let host = request.uri().authority().map(|authority| excerpt(authority.host())).unwrap_or_default();
        let (response, rest) = self.outbound.send(request, None).await.map_err(|error| match error {
            Error::HttpRequestDenied => types::Error::Permanent("the request was not sent".into()),
            error => types::Error::Retryable(format!("no answer from {host}: {error}")),
        })?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(Box::into_pin(rest)));
        let (head, body) = response.into_parts();
        let most = self.sandbox.settings.get().output_bytes;
        let body = Limited::new(body, most).collect().await.map_err(|error| match error.is::<Error>() {
            true => types::Error::Retryable(format!("the answer from {host} broke off: {error}")),
            false => {
                types::Error::Permanent(format!("the answer from {host} has more than {most} bytes (`output_bytes`)"))
            }
        })?;
        let headers = head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
        Ok(wit::Response { status: head.status.as_u16(), headers: headers.collect(), body: body.to_bytes().into() })
    }
}

#[cfg(test)]
mod tests {
    use super::admits;

    #[test]
    fn a_grant_admits_only_its_own_host_and_port() {
        for (granted, host, port, admitted) in [
            ("pay.example", "PAY.example", 443, true),
            ("pay.example", "pay.example", 8080, false),
            ("pay.example", "repay.example", 443, false),
            ("pay.example:8080", "pay.example", 8080, true),
            ("pay.example:8080", "pay.example", 80, false),
            ("*.pay.example", "eu.pay.example", 443, true),
            ("*.pay.example", "pay.example", 443, false),
            ("*pay.example", "repay.example", 443, false),
            ("[::1]:9000", "[::1]", 9000, true),
            ("[::1]", "[::1]", 80, true),
        ] {
            assert_eq!(admits(granted, host, Some(port)), admitted, "{granted} {host}:{port}");
        }
    }
}

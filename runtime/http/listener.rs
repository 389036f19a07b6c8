//! Accepts connections. axum's own loop has no TLS, and no bound on their number or on a silent client.

use super::connections::{Connection, Connections};
use crate::admin::Identity;
use axum::Router;
use axum::http::{HeaderValue, header::CONNECTION};
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use rustix::net::sockopt;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

/// The time limit for a request's headers, and so also for an idle connection. It is longer than load balancers' usual
/// 60 s.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait for a client that does not read its reply.
const WRITE_TIMEOUT_MS: u32 = 60_000;
/// The size limit for a request's line and headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
async fn talk(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    app: Router,
    connection: Arc<Connection>,
    watcher: Watcher,
) {
    let app = TowerToHyperService::new(app);
    let service = service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(connection.clone());
        let connection = connection.clone();
        app.call(request).map_ok(move |mut response| {
            if connection.is_crowded() {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            response
        })
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let _ = watcher.watch(http.serve_connection(TokioIo::new(stream), service)).await;
}

async fn greet(stream: TcpStream, tls: Option<Identity>, app: Router, connection: Arc<Connection>, watcher: Watcher) {
    let _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = sockopt::set_tcp_user_timeout(&stream, WRITE_TIMEOUT_MS);
    let _ = sockopt::set_socket_keepalive(&stream, true);
    let Some(Identity { settings, .. }) = tls else { return talk(stream, app, connection, watcher).await };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(settings).accept(stream)).await {
        Ok(Ok(stream)) => Box::pin(talk(stream, app, connection, watcher)).await,
        Ok(Err(error)) => tracing::debug!("a TLS handshake has failed: {error}"),
        Err(_) => {}
    }
}

pub(super) async fn accept(
    listener: TcpListener,
    (app, most_connections): (Router, usize),
    identity: impl Fn() -> Option<Identity>,
    stop: impl Future<Output = ()>,
) -> impl Future<Output = ()> {
    let (mut connections, open) = (Connections::new(most_connections), GracefulShutdown::new());
    // Ask for the system's longest accept queue in place of 128. The system drops what does not fit, and clients then
    // wait for seconds.
    let _ = rustix::net::listen(&listener, i32::MAX);
    let accept = async {
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let place = connections.admit().await;
            let served = greet(stream, identity(), app.clone(), place.connection.clone(), open.watcher());
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = served => {}
                    () = place.connection.evicted() => {}
                }
                drop(place);
            });
        }
    };
    tokio::select! {
        () = accept => {}
        () = stop => {}
    }
    open.shutdown()
}

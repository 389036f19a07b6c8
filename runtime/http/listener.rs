//! Accepts connections. axum's own loop has no bound on their number or on a silent client.

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use rustix::net::sockopt;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

/// For a request's headers, and so also for an idle connection. Longer than load balancers' usual 60 s.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
/// For a client that does not read its reply.
const WRITE_TIMEOUT_MS: u32 = 60_000;

/// Serves until `stop`, and returns a future that ends when the open requests have been answered.
pub async fn serve(
    listener: TcpListener,
    app: axum::Router,
    max_connections: usize,
    stop: impl Future<Output = ()>,
) -> impl Future<Output = ()> {
    let (places, open) = (Arc::new(Semaphore::new(max_connections)), GracefulShutdown::new());
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            #[cfg(target_os = "linux")]
            let _ = sockopt::set_tcp_user_timeout(&stream, WRITE_TIMEOUT_MS);
            let _ = sockopt::set_socket_keepalive(&stream, true);
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
            let connection =
                open.watch(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(app.clone())));
            tokio::spawn(async move {
                let _ = connection.await;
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

//! Puts the routes behind their guard, and serves them.

use super::api::Api;
use super::handlers::MAX_UPLOADS;
use super::listener::accept;
use super::peers::PeerPort;
use super::route::Route;
use super::visit::Places;
use super::{console, guard, openapi, routes};
use crate::admin::Admin;
use crate::bulk::Imports;
use crate::schema::Schema;
use axum::routing::get;
use axum::{Router, middleware};
use std::sync::{Arc, LazyLock};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

/// There are more connections than requests in flight, because idle connections count too.
const CONNECTIONS_PER_REQUEST: usize = 4;
const MIN_CONNECTIONS: usize = 512;

fn router(admin: Arc<Admin>) -> Router {
    let (coordinator, limits) = (&admin.coordinator, admin.coordinator.limits);
    let api = Arc::new(Api {
        schema: Schema::new(coordinator.clone()),
        imports: Imports::new(coordinator.clone()),
        uploads: Semaphore::new(MAX_UPLOADS),
        places: Places::default(),
        buffers: Arc::new(Semaphore::new(limits.buffered_bytes.max(limits.body_bytes).div_ceil(1024))),
        spec: LazyLock::new(|| openapi::document().to_string()),
        admin,
    });
    let mut router = Router::new().route("/", get(console::index)).route("/console/{*path}", get(console::file));
    for Route { handler, facts, .. } in routes::all() {
        router = router
            .route(facts.path, handler.route_layer(middleware::from_fn_with_state((api.clone(), facts), guard::guard)));
    }
    router.fallback(guard::no_route).method_not_allowed_fallback(guard::wrong_method).with_state(api)
}

/// Serves until `stop`, and returns a future that ends when the open requests have been answered.
pub async fn serve(
    listener: TcpListener,
    admin: Arc<Admin>,
    peers: Option<&PeerPort>,
    stop: impl Future<Output = ()>,
) -> impl Future<Output = ()> {
    let most = MIN_CONNECTIONS.max(admin.coordinator.limits.requests_in_flight * CONNECTIONS_PER_REQUEST);
    let app = router(admin.clone());
    peers.inspect(|peers| peers.pass_requests_to(app.clone()));
    accept(listener, (app, most), move || admin.identity(), stop).await
}

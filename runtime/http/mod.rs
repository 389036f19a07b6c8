//! The HTTP API: parse, authorise, call, render. `routes` lists it all.

mod admin;
mod body;
mod bulk;
mod connections;
mod console;
mod documents;
mod events;
mod forwarding;
mod guard;
mod health;
mod interactive;
mod listener;
mod openapi;
mod params;
mod peers;
mod plugins;
mod rebalances;
mod reply;
mod route;
mod routes;
mod sagas;
mod shards;
mod transactions;
mod v1;

pub use listener::serve;
pub use peers::PeerPort;

use crate::admin::Admin;
use crate::bulk::Imports;
use crate::schema::Schema;
use axum::routing::get;
use axum::{Router, middleware};
use std::sync::Arc;
use tokio::sync::Semaphore;

struct Api {
    admin: Arc<Admin>,
    schema: Schema,
    imports: Arc<Imports>,
    uploads: Semaphore,
    places: guard::Places,
    /// In KiB.
    buffers: Arc<Semaphore>,
}

impl std::ops::Deref for Api {
    type Target = Arc<Admin>;

    fn deref(&self) -> &Arc<Admin> {
        &self.admin
    }
}

type App = axum::extract::State<Arc<Api>>;

fn router(admin: Arc<Admin>) -> Router {
    let (coordinator, limits) = (&admin.coordinator, admin.coordinator.limits);
    let api = Arc::new(Api {
        schema: Schema::new(coordinator.clone()),
        imports: Imports::new(coordinator.clone()),
        uploads: Semaphore::new(plugins::MAX_UPLOADS),
        places: guard::Places::default(),
        buffers: Arc::new(Semaphore::new(limits.buffered_bytes.max(limits.body_bytes).div_ceil(1024))),
        admin,
    });
    let mut router = Router::new().route("/", get(console::index)).route("/console/{*path}", get(console::file));
    for route::Route { handler, facts, .. } in routes::all() {
        router = router
            .route(facts.path, handler.route_layer(middleware::from_fn_with_state((api.clone(), facts), guard::guard)));
    }
    router.fallback(guard::no_route).method_not_allowed_fallback(guard::wrong_method).with_state(api)
}

//! The port for other nodes: their questions, and the requests that they forward. It stays open while the server
//! starts and drains, since others' reads depend on its answers.

use super::connections::Connection;
use super::listener::accept;
use super::reply::Refusal;
use crate::admin::Identity;
use crate::config::{Config, SharedLog};
use crate::error::{Code, Result};
use crate::log::Card;
use crate::nodes::{ADDRESSEE, Nodes, QUESTION, SECRET};
use anyhow::Context;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

const MAX_CONNECTIONS: usize = 16_384;
const MAX_QUESTION_BYTES: usize = 1 << 20;
/// Says that the request has not been looked at, and may be sent again.
pub const NOT_TAKEN: StatusCode = StatusCode::MISDIRECTED_REQUEST;

#[derive(Clone)]
pub struct PeerPort {
    nodes: Arc<Nodes>,
    app: Arc<OnceLock<Router>>,
}

async fn answer(nodes: &Nodes, name: &str, request: Request) -> Result<Vec<u8>> {
    let _busy = request.extensions().get::<Arc<Connection>>().map(Connection::busy);
    let question = axum::body::to_bytes(request.into_body(), MAX_QUESTION_BYTES).await;
    nodes.receive(name, &question.map_err(|error| Code::InvalidRequest.error(error))?).await
}

async fn receive(State(PeerPort { nodes, app }): State<PeerPort>, request: Request) -> Response {
    let [secret, addressee] =
        [SECRET, ADDRESSEE].map(|name| request.headers().get(name).map(|value| value.as_bytes()).unwrap_or_default());
    if !nodes.shared().is_some_and(|shared| secret.ct_eq(shared.secret.as_bytes()).into()) {
        return Refusal::from(Code::Unauthorized.error("this port is for the other nodes; clients use server.listen"))
            .into_response();
    }
    let is_ours = addressee == nodes.own.to_string().as_bytes();
    let question = request.headers().get(QUESTION).and_then(|name| name.to_str().ok()).map(String::from);
    match (question, app.get()) {
        _ if !is_ours => NOT_TAKEN.into_response(),
        (Some(name), _) => answer(&nodes, &name, request).await.map_err(Refusal::from).into_response(),
        (None, Some(app)) => TowerToHyperService::new(app.clone()).call(request).await.into_response(),
        (None, None) => NOT_TAKEN.into_response(),
    }
}

impl PeerPort {
    /// Opens the port, and gives what to tell the other nodes about it. `listen` is the clients' address.
    pub async fn open(
        config: &Config,
        settings: &SharedLog,
        nodes: Arc<Nodes>,
        listen: SocketAddr,
    ) -> anyhow::Result<(Self, Card)> {
        let wanted = settings.peer_listen.clone().unwrap_or_else(|| SocketAddr::new(listen.ip(), 0).to_string());
        let listener =
            TcpListener::bind(&wanted).await.with_context(|| format!("cannot listen for other nodes on {wanted}"))?;
        let (bound, seen_as) =
            (listener.local_addr()?, nodes.shared().and_then(|shared| shared.seen_as.as_ref()?.parse::<IpAddr>().ok()));
        let peer_address = match (&settings.peer_address, seen_as) {
            (Some(given), _) => given.clone(),
            _ if !bound.ip().is_unspecified() => bound.to_string(),
            (None, Some(ip)) => SocketAddr::new(ip, bound.port()).to_string(),
            (None, None) => anyhow::bail!("cannot tell how other nodes reach {bound}; set `peer_address` in [log]"),
        };
        // The others trust just this certificate, so it stays through reloads.
        let identity = config.tls.as_ref().map(Identity::load).transpose()?;
        let card = Card {
            knows_receipts: true,
            peer_address,
            certificate: identity.as_ref().map(|identity| BASE64_STANDARD.encode(&identity.certificate)),
            listen: listen.to_string(),
            release: env!("CARGO_PKG_VERSION").into(),
            started_at: chrono::Utc::now(),
        };
        let port = Self { nodes, app: Arc::default() };
        let app = Router::new().fallback(receive).with_state(port.clone());
        tokio::spawn(async move {
            accept(listener, (app, MAX_CONNECTIONS), move || identity.clone(), std::future::pending()).await.await
        });
        Ok((port, card))
    }

    pub(super) fn pass_requests_to(&self, app: Router) {
        self.app.get_or_init(|| app);
    }
}

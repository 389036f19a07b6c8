//! An HTTP service on loopback that records its requests, and answers as a test tells it to.

use super::eventually;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone)]
pub enum Answer {
    Status(u16),
    Redirect(String),
    /// Holds the request until the answer for its path changes.
    Hang,
}

#[derive(Clone, Debug)]
pub struct Received {
    pub method: Method,
    pub uri: String,
    pub headers: HeaderMap,
    pub body: String,
    pub bytes: Bytes,
}

#[derive(Clone, Default)]
pub struct Service {
    pub host: String,
    /// By path. Any other gets 200.
    answers: Arc<Mutex<BTreeMap<String, Answer>>>,
    received: Arc<Mutex<Vec<Received>>>,
}

async fn handle(
    State(service): State<Service>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    bytes: Bytes,
) -> Response {
    service.received.lock().push(Received {
        method,
        uri: uri.to_string(),
        headers,
        body: String::from_utf8_lossy(&bytes).into(),
        bytes,
    });
    loop {
        let answer = service.answers.lock().get(uri.path()).cloned();
        match answer.unwrap_or(Answer::Status(200)) {
            Answer::Status(status) => {
                return (StatusCode::from_u16(status).unwrap(), r#"{"id":"ch 1/2"}"#).into_response();
            }
            Answer::Redirect(url) => return axum::response::Redirect::temporary(&url).into_response(),
            Answer::Hang => tokio::time::sleep(std::time::Duration::from_millis(10)).await,
        }
    }
}

impl Service {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let service = Self { host: listener.local_addr().unwrap().to_string(), ..Self::default() };
        let routes = axum::Router::new().fallback(handle).with_state(service.clone());
        tokio::spawn(async { axum::serve(listener, routes).await });
        service
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.host)
    }

    pub fn answer(&self, path: &str, answer: Answer) {
        self.answers.lock().insert(path.into(), answer);
    }

    /// Also forgets them.
    pub fn take(&self) -> Vec<Received> {
        std::mem::take(&mut self.received.lock())
    }

    pub fn take_paths(&self) -> String {
        self.take().iter().map(|request| request.uri.as_str()).collect::<Vec<_>>().join(" ")
    }

    pub async fn wait_for(&self, path: &str, count: usize) {
        let seen = async || self.received.lock().iter().filter(|request| request.uri == path).count() >= count;
        eventually(&format!("{path} is requested {count} times"), seen).await;
    }
}

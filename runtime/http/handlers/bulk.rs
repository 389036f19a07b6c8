//! The routes whose bodies stream: imports, exports and streamed queries.

use crate::bulk::{Export, Settings, Stopped};
use crate::error::{Code, Result, shorten};
use crate::executor::RowStream;
use crate::http::api::App;
use crate::http::body::{Admitted, READ_TIMEOUT};
use crate::http::encoder::Encoder;
use crate::http::headers::idempotency_key;
use crate::http::reply::Refusal;
use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use http_body_util::BodyExt;
use serde_json::json;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::timeout;

/// A client that is still sending would see a reset in place of our refusal, so read on for a while.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(30);
/// hyper drops what it has not yet written when a body fails.
const FLUSH_TIME: Duration = Duration::from_millis(200);

async fn pass_on(mut body: Body, upload: mpsc::Sender<Result<Option<Bytes>>>) {
    loop {
        let piece = match timeout(READ_TIMEOUT, body.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(Some(Err(error))) => Err(Code::Cancelled.error(format!("the upload broke off: {error}"))),
            Ok(None) => Ok(None),
            Err(_) => Err(Code::RequestTimeout.error(format!("nothing arrived for {} s", READ_TIMEOUT.as_secs()))),
        };
        let is_last = !matches!(piece, Ok(Some(_)));
        if upload.send(piece).await.is_err() && !is_last {
            return drop(timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await);
        }
        if is_last {
            return;
        }
    }
}

pub async fn import(
    api: App,
    table: Result<Path<String>, PathRejection>,
    settings: Result<Query<Settings>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let (sender, upload) = mpsc::channel(2);
    tokio::spawn(pass_on(body, sender));
    let invalid = |text: String| Code::InvalidRequest.error(shorten(&text, 400));
    let Path(table) = table.map_err(|rejection| invalid(rejection.body_text()))?;
    let Query(settings) = settings.map_err(|rejection| invalid(rejection.body_text()))?;
    let request = (table, settings, idempotency_key(&headers)?.map(Vec::from));
    Ok(match api.imports.run(api.coordinator.tasks.admit()?, request, upload).await {
        Ok(report) => Json(report).into_response(),
        Err(Stopped { failure, committed_rows }) => {
            let mut reply = json!(failure);
            reply["committed_rows"] = committed_rows.into();
            (Refusal::from(failure).into_response().status(), Json(reply)).into_response()
        }
    })
}

enum Sending {
    Rows(RowStream, Encoder),
    Failed,
    Done,
}

async fn next_piece(sending: Sending) -> Option<(Result<Vec<u8>, &'static str>, Sending)> {
    match sending {
        Sending::Rows(mut rows, mut encoder) => {
            Some(match rows.next().await.and_then(|part| part.map(|part| encoder.encode(part)).transpose()) {
                Ok(Some(piece)) => (Ok(piece), Sending::Rows(rows, encoder)),
                Ok(None) => (Ok(encoder.end()), Sending::Done),
                Err(error) => (Ok(format!("{}\n", json!({ "error": error })).into()), Sending::Failed),
            })
        }
        // The body ends in an error, so that a client that ignores the error line still sees a broken transfer.
        Sending::Failed => {
            tokio::time::sleep(FLUSH_TIME).await;
            Some((Err("the query failed"), Sending::Done))
        }
        Sending::Done => None,
    }
}

/// An error before the first rows is an ordinary refusal.
pub async fn streamed(mut rows: RowStream, mut encoder: Encoder) -> Result<Response, Refusal> {
    let first = rows.next().await?.ok_or_else(|| Code::Internal.error("a result has no columns"))?;
    let (first, media_type) = (encoder.encode(first)?, encoder.media_type());
    let pieces = futures_util::StreamExt::chain(
        stream::iter([Ok(first)]),
        stream::unfold(Sending::Rows(rows, encoder), next_piece),
    );
    Ok(([(header::CONTENT_TYPE, media_type)], Body::from_stream(pieces)).into_response())
}

pub async fn export(api: App, Admitted(export, admission): Admitted<Export>) -> Result<Response, Refusal> {
    let encoder = Encoder::for_export(&export);
    streamed(export.start(&api.coordinator, admission).await?, encoder).await
}

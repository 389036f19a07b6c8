//! The console's files, which hold nothing secret. Its data comes through the API, with a token.

use super::reply::Refusal;
use crate::error::Code;
use axum::extract::{Path, rejection::PathRejection};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use include_dir::{Dir, include_dir};

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/runtime/http/console");

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

fn respond(path: &str) -> Result<Response, Refusal> {
    let file = FILES.get_file(path).ok_or_else(|| Code::NotFound.error("the console has no such file"))?;
    let media_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        // Browsers must revalidate, because the files of two releases would not fit together.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, file.contents()).into_response())
}

pub async fn index() -> Result<Response, Refusal> {
    respond("index.html")
}

pub async fn file(path: Result<Path<String>, PathRejection>) -> Result<Response, Refusal> {
    respond(&path.map(|path| path.0).unwrap_or_default())
}

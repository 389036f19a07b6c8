//! The admin token.

use super::App;
use super::reply::Refusal;
use crate::disk;
use crate::error::Code;
use anyhow::Context;
use axum::extract::Request;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use std::path::{Path, PathBuf};
use subtle::ConstantTimeEq;

const VARIABLE: &str = "SHARDWRIGHT_ADMIN_TOKEN";

/// Has no `Debug` or `Display`, so that it cannot reach a log.
pub struct Token(String);

impl Token {
    pub fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("admin-token")
    }

    /// From the environment, or else from the data folder.
    pub fn find(data_dir: &Path) -> anyhow::Result<Self> {
        let path = Self::path(data_dir);
        let (text, source) = match std::env::var_os(VARIABLE) {
            Some(text) => (text.to_string_lossy().into_owned(), VARIABLE.into()),
            None => {
                let missing =
                    || format!("cannot read the token in {}; start the server, or set {VARIABLE}", path.display());
                (disk::read_text(&path, 4096).with_context(missing)?, path.display().to_string())
            }
        };
        let token = text.trim();
        anyhow::ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "the token in {source} must be printable ASCII without spaces, and not empty"
        );
        Ok(Self(token.into()))
    }

    pub fn find_or_create(data_dir: &Path) -> anyhow::Result<Self> {
        let path = Self::path(data_dir);
        if std::env::var_os(VARIABLE).is_none() && !path.exists() {
            let token = hex::encode(rand::random::<[u8; 32]>());
            disk::replace(&path, token.as_bytes()).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Self::find(data_dir)
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

pub(super) async fn require_token(api: App, request: Request, next: Next) -> Result<Response, Refusal> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    match header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, given)) if given.trim().as_bytes().ct_eq(api.token.0.as_bytes()).into() => Ok(next.run(request).await),
        Some(_) => Err(Code::Unauthorized.error("the token is wrong").into()),
        None => Err(Code::Unauthorized.error("send the header `Authorization: Bearer TOKEN`").into()),
    }
}

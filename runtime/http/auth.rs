//! Tokens, and what each may do.

use super::App;
use super::reply::Refusal;
use crate::config::{self, Role};
use crate::disk;
use crate::error::Code;
use anyhow::Context;
use axum::extract::Request;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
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

#[derive(Clone)]
pub struct Caller {
    pub name: Arc<str>,
    role: Role,
}

/// The admin token, and those in the config.
pub struct Callers(Vec<(Token, Caller)>);

impl Callers {
    pub fn new(admin: Token, named: &BTreeMap<String, config::Token>) -> anyhow::Result<Self> {
        let mut all = Vec::new();
        for (name, token) in named {
            anyhow::ensure!(token.secret != admin.0, "token `{name}` has the same secret as the admin token");
            all.push((Token(token.secret.clone()), Caller { name: name.as_str().into(), role: token.role }));
        }
        all.push((admin, Caller { name: "admin".into(), role: Role::Admin }));
        Ok(Self(all))
    }

    /// It compares with every token, so that its time tells nothing.
    fn find(&self, given: &str) -> Option<&Caller> {
        let is_it = |token: &Token| given.as_bytes().ct_eq(token.0.as_bytes()).into();
        self.0.iter().fold(None, |found, (token, caller)| if is_it(token) { Some(caller) } else { found })
    }
}

pub(super) async fn require_token(api: App, mut request: Request, next: Next) -> Result<Response, Refusal> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, given) = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or_else(|| Code::Unauthorized.error("send the header `Authorization: Bearer TOKEN`"))?;
    let caller = api.callers.find(given.trim()).ok_or_else(|| Code::Unauthorized.error("the token is wrong"))?;
    if caller.role != Role::Admin && request.uri().path().starts_with("/admin") {
        return Err(Code::Forbidden
            .error(format!("this route needs the role `admin`, which token `{}` lacks", caller.name))
            .into());
    }
    request.extensions_mut().insert(caller.clone());
    Ok(next.run(request).await)
}

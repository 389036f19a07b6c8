//! Reads a request's path and query string, and pages its listing.

use super::reply::Refusal;
use crate::error::{Code, shorten};
use axum::Json;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

pub struct Part<T = String>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Part<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let unknown = |rejection: axum::extract::rejection::PathRejection| {
            Code::NotFound.error(shorten(rejection.body_text().trim_start_matches("Invalid URL: "), 400))
        };
        Ok(Self(Path::from_request_parts(parts, state).await.map_err(unknown)?.0))
    }
}

pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let read = Query::try_from_uri(&parts.uri).map_err(|rejection| {
            let cause = rejection.body_text().replace("Failed to deserialize query string", "the query string");
            Code::InvalidRequest.error(shorten(&cause, 400))
        });
        Ok(Self(read?.0))
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "usize")]
#[schemars(inline, extend("minimum" = 1, "maximum" = MAX_PAGE))]
pub struct Limit(pub usize);

impl Default for Limit {
    fn default() -> Self {
        Self(DEFAULT_PAGE)
    }
}

impl TryFrom<usize> for Limit {
    type Error = String;

    fn try_from(limit: usize) -> Result<Self, String> {
        (1..=MAX_PAGE)
            .contains(&limit)
            .then_some(Self(limit))
            .ok_or_else(|| format!("`limit` must be from 1 to {MAX_PAGE}"))
    }
}

impl Limit {
    /// Gives one more than the page size, since the extra item tells whether there is another page.
    pub fn to_fetch(self) -> usize {
        self.0 + 1
    }

    /// Cuts a list to size, and gives the `after` of the next page.
    pub fn cut<T>(self, items: &mut Vec<T>, key: impl Fn(&T) -> String) -> Option<String> {
        let next = (items.len() > self.0).then(|| key(&items[self.0 - 1]));
        items.truncate(self.0);
        next
    }

    pub fn page<T: Serialize>(self, name: &str, mut items: Vec<T>, key: impl Fn(&T) -> String) -> Page {
        let next = self.cut(&mut items, key);
        Ok(Json(json!({ name: items, "next": next })))
    }
}

pub type Page = Result<Json<Value>, Refusal>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ByState<S> {
    #[serde(default)]
    pub limit: Limit,
    /// The `next` of the page before.
    pub after: Option<String>,
    pub state: Option<S>,
}

impl<S: PartialEq> ByState<S> {
    /// Pages a list that is in memory, in the order of its items' keys.
    pub fn page<T: Serialize>(&self, name: &str, mut items: Vec<T>, of: impl Fn(&T) -> (&str, S)) -> Page {
        items.retain(|item| {
            Some(of(item).0) > self.after.as_deref() && self.state.as_ref().is_none_or(|state| *state == of(item).1)
        });
        items.sort_by(|one, other| of(one).0.cmp(of(other).0));
        self.limit.page(name, items, |item| of(item).0.into())
    }
}

//! The routes that list, upload and delete plugins.

use crate::admin::{PluginChange, Uploaded};
use crate::error::{Code, Result};
use crate::http::api::App;
use crate::http::body;
use crate::http::params::{ByState, Page, Params};
use crate::http::reply::Shown;
use crate::http::visit::Who;
use crate::plugins::{self, PluginState};
use axum::Json;
use axum::extract::{Path, Request, rejection::PathRejection};
use schemars::JsonSchema;
use serde::Deserialize;

/// The most uploads at once, since each is held in memory until it has compiled.
pub const MAX_UPLOADS: usize = 4;
const LIMIT: body::Limit =
    body::Limit { bytes: plugins::MAX_FILE_BYTES as usize, name: "the limit for a plugin", is_shared: false };

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Change {
    /// Give the reply, and change nothing.
    #[serde(default)]
    dry_run: bool,
    #[serde(rename = "reason")]
    _reason: Option<body::Why>,
}

type Name = Result<Path<String>, PathRejection>;

fn read(name: Name) -> Result<String> {
    name.map(|name| name.0).map_err(|_| Code::InvalidRequest.error("a plugin's name must be UTF-8"))
}

pub async fn list(api: App, Params(filter): Params<ByState<PluginState>>) -> Page {
    filter.page("plugins", api.plugins().await, |plugin| (&plugin.listing.name, plugin.listing.state))
}

pub async fn put(
    api: App,
    who: Who,
    name: Name,
    Params(Change { dry_run, .. }): Params<Change>,
    request: Request,
) -> Shown<Uploaded> {
    let name = read(name)?;
    let upload = api
        .uploads
        .try_acquire()
        .map_err(|_| Code::Overloaded.error(format!("{MAX_UPLOADS} plugins are being uploaded")));
    let admit = || plugins::check_name(&name).and(upload.as_ref().map(drop).map_err(Clone::clone));
    let uploaded = api.put_plugin(&name, body::receive(&api, request, LIMIT, admit).await?.0, dry_run).await?;
    uploaded.listing.digest.iter().for_each(|digest| who.note(format!("digest {digest}")));
    Ok(Json(uploaded))
}

pub async fn delete(api: App, name: Name, Params(Change { dry_run, .. }): Params<Change>) -> Shown<PluginChange> {
    Ok(Json(api.delete_plugin(read(name)?, dry_run).await?))
}

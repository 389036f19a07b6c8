//! The routes for backups and restore points.

use crate::admin::{Backup, RestorePoint};
use crate::http::api::App;
use crate::http::body::{Parsed, Why};
use crate::http::reply::Shown;
use crate::http::visit::Who;
use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BackupRequest {
    /// The start of the name, to which the time is added. The default is `shardwright`.
    name: Option<String>,
    #[serde(rename = "reason")]
    _reason: Option<Why>,
}

impl BackupRequest {
    fn label(self) -> String {
        self.name.unwrap_or_else(|| "shardwright".into())
    }
}

pub async fn back_up(api: App, who: Who, Parsed(request): Parsed<BackupRequest>) -> Shown<Backup> {
    Ok(Json(api.back_up(&request.label()).await.inspect(|backup| who.note(&backup.name))?))
}

pub async fn create_restore_point(api: App, who: Who, Parsed(request): Parsed<BackupRequest>) -> Shown<RestorePoint> {
    Ok(Json(api.create_restore_point(request.label()).await.inspect(|point| who.note(&point.name))?))
}

//! The state that all routes share.

use super::visit::Places;
use crate::admin::Admin;
use crate::bulk::Imports;
use crate::schema::Schema;
use std::sync::{Arc, LazyLock};
use tokio::sync::Semaphore;

pub struct Api {
    pub admin: Arc<Admin>,
    pub schema: Schema,
    pub imports: Arc<Imports>,
    pub uploads: Semaphore,
    pub places: Places,
    /// Counts the KiB of request bodies that are held in memory.
    pub buffers: Arc<Semaphore>,
    /// The OpenAPI document, which is made when it is first asked for.
    pub spec: LazyLock<String>,
}

impl std::ops::Deref for Api {
    type Target = Arc<Admin>;

    fn deref(&self) -> &Arc<Admin> {
        &self.admin
    }
}

pub type App = axum::extract::State<Arc<Api>>;

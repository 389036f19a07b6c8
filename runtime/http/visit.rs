//! Who has sent a request, and what the request holds while it is served.

use super::connections::Connection;
use crate::admin::Caller;
use crate::config::Role;
use crate::error::{Code, Result};
use axum::Extension;
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

const OPERATOR_PLACES: usize = 64;

/// Limits operators' requests separately, so that neither a full server nor a busy dashboard locks an admin out.
pub struct Places {
    admins: Semaphore,
    viewers: Semaphore,
}

impl Default for Places {
    fn default() -> Self {
        Self { admins: Semaphore::new(OPERATOR_PLACES), viewers: Semaphore::new(OPERATOR_PLACES) }
    }
}

impl Places {
    pub fn take(&self, role: Role) -> Result<SemaphorePermit<'_>> {
        let places = if role == Role::Admin { &self.admins } else { &self.viewers };
        places
            .try_acquire()
            .map_err(|_| Code::Overloaded.error(format!("{OPERATOR_PLACES} admin requests of this role are in flight")))
    }
}

/// One request with a valid token.
pub struct Visit {
    pub caller: Caller,
    pub connection: Arc<Connection>,
    /// Its share of `limits.buffered_bytes`.
    pub buffered: Mutex<Vec<OwnedSemaphorePermit>>,
    pub detail: Mutex<Option<String>>,
}

pub type Who = Extension<Arc<Visit>>;

impl Visit {
    /// Sets the detail of the request's entry in the audit list.
    pub fn note(&self, detail: impl ToString) {
        *self.detail.lock() = Some(detail.to_string());
    }

    pub fn shown<T>(&self, mut view: T, hide_data: impl FnOnce(&mut T)) -> T {
        if !self.caller.sees_data() {
            hide_data(&mut view);
        }
        view
    }
}

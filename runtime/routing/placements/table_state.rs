//! What a table keeps while its placement is replaced.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use tokio::sync::Notify;

/// What a table keeps while rebalancing replaces its placement, and until it is dropped.
#[derive(Default)]
pub struct TableState {
    pub(super) is_over: AtomicBool,
    /// The commits that give its rows other keys.
    pub moves_begun: AtomicU64,
    pub moves_ended: AtomicU64,
    pub(super) holders: AtomicUsize,
    pub(super) is_frozen: AtomicBool,
    /// Somebody has waited for this freeze.
    pub(super) is_wanted: AtomicBool,
    pub(super) thawed_at: AtomicU64,
    pub(super) changed: Notify,
}

impl TableState {
    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    pub(super) fn leave(&self) {
        if self.holders.fetch_sub(1, SeqCst) == 1 && self.is_frozen() {
            self.changed.notify_waiters();
        }
    }

    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }
}

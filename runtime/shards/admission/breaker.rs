//! Makes work for a dead or hung shard fail at once, so that it cannot pile up.
//!
//! A probe on a connection of its own decides. Requests cannot: a slow statement or a long wait for
//! a lock looks just like a hang.

use crate::error::{Code, Error, Result};
use tokio::sync::{Notify, watch};

#[derive(Default)]
struct State {
    /// Why the breaker is open, if it is.
    refusal: Option<Error>,
    is_hung: bool,
    probes: u64,
}

#[derive(Default)]
pub struct Breaker {
    state: watch::Sender<State>,
    probe_wanted: Notify,
}

impl Breaker {
    /// Notes the result of a probe. A `refusal` opens the breaker.
    pub fn record_probe(&self, refusal: Option<Error>, is_hung: bool) {
        self.state.send_modify(|state| *state = State { refusal, is_hung, probes: state.probes + 1 });
    }

    pub async fn probe_requested(&self) {
        self.probe_wanted.notified().await;
    }

    pub fn refusal(&self) -> Option<Error> {
        self.state.borrow().refusal.clone()
    }

    /// Gives the breaker's refusal, if the shard does not answer at all.
    pub fn hang(&self) -> Option<Error> {
        let state = self.state.borrow();
        state.refusal.clone().filter(|_| state.is_hung)
    }

    pub async fn hung(&self) -> Error {
        let mut changes = self.state.subscribe();
        let refusal = changes.wait_for(|state| state.is_hung).await.ok().and_then(|state| state.refusal.clone());
        refusal.unwrap_or_else(|| Code::ShardUnavailable.error("the shard does not answer"))
    }

    /// Fails if the breaker is open. A dead shard is probed again first, so that it serves as soon as it is back.
    pub async fn pass(&self) -> Result<()> {
        let mut changes = self.state.subscribe();
        let enough = changes.borrow().probes + 2;
        let is_settled = |state: &State| {
            let is_settled = state.refusal.is_none() || state.is_hung || state.probes >= enough;
            if !is_settled {
                self.probe_wanted.notify_one();
            }
            is_settled
        };
        drop(changes.wait_for(is_settled).await);
        self.refusal().map_or(Ok(()), Err)
    }
}

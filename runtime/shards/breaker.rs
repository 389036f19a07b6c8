//! Makes work for a dead or hung shard fail at once, so that it cannot pile up.
//!
//! A probe on a connection of its own decides. Requests cannot: a slow statement or a long wait for
//! a lock looks just like a hang.

use super::Shard;
use super::pool::Lease;
use super::session::Access;
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// Between probes, however many requests ask for one.
const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
struct State {
    /// Why it is open.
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
    pub fn refusal(&self) -> Option<Error> {
        self.state.borrow().refusal.clone()
    }

    /// The refusal, if the shard does not answer at all.
    pub(super) fn hang(&self) -> Option<Error> {
        let state = self.state.borrow();
        state.refusal.clone().filter(|_| state.is_hung)
    }

    pub(super) async fn hung(&self) -> Error {
        let mut changes = self.state.subscribe();
        let refusal = changes.wait_for(|state| state.is_hung).await.ok().and_then(|state| state.refusal.clone());
        refusal.unwrap_or_else(|| Code::ShardUnavailable.error("the shard does not answer"))
    }

    /// A dead shard is probed anew first, so that it serves the moment that it is back.
    async fn pass(&self) -> Result<()> {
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

impl Shard {
    /// Whether [`Self::admit`] would return at once, and with success.
    pub fn is_served(&self) -> bool {
        self.gate.is_open() && self.breaker.refusal().is_none()
    }

    /// Waits until the shard may be given new work, or says why it may not.
    pub async fn admit(&self) -> Result<()> {
        if self.breaker.refusal().is_some() {
            Box::pin(self.breaker.pass()).await?;
        }
        self.gate.pass().await.map_err(|error| error.on(&self.id))
    }

    /// Runs for ever. `share` is the number of requests that may queue for connections that are all stuck.
    pub async fn keep_watch(self: Arc<Self>, patience: Duration, share: usize) {
        loop {
            // A file neither dies nor hangs apart from this process.
            if self.engine != Engine::Sqlite {
                self.probe_health(patience).await;
            }
            self.shed(patience, share);
            sleep(REST).await;
            let _ = timeout(PROBE_INTERVAL, self.breaker.probe_wanted.notified()).await;
        }
    }

    /// One connection may stall by itself, so a new one is tried beside it after a while.
    async fn ask_twice(&self, head_start: Duration) -> Result<()> {
        let first = async {
            let (session, answered) = self.probes.open(None, "SELECT 'probe'").await?;
            session.finish(answered)
        };
        let second = async {
            sleep(head_start).await;
            self.probes.dedicated(Access::Read).await
        };
        tokio::select! {
            first = first => first,
            second = second => second.map(Lease::release),
        }
    }

    async fn probe_health(&self, patience: Duration) {
        let was_connected = self.probes.has_idle() || self.breaker.refusal().is_some();
        let start = Instant::now();
        let probed = timeout(patience, self.ask_twice(patience / 2)).await;
        *self.latency.lock() = matches!(probed, Ok(Ok(()))).then(|| start.elapsed());
        // A server that turns only new connections away still serves on the others. Using one retires them if it is dead.
        if matches!(probed, Ok(Err(_))) && self.readers.has_idle() {
            let _ = timeout(patience, async { self.readers.get().await.map(Lease::release) }).await;
        }
        let is_in_use = || self.occupancy.claims().values().any(|claim| claim.backend.is_some());
        let has_connections = || self.readers.has_idle() || (!was_connected && is_in_use());
        let cause = match &probed {
            Err(_) => Some(format!("no answer within {}", humantime::format_duration(patience))),
            Ok(Err(error)) if error.code == Code::ShardUnavailable && !has_connections() => Some(error.to_string()),
            Ok(_) => None,
        };
        let refusal = cause.map(|cause| {
            Code::ShardUnavailable.error(format!("the shard's circuit breaker is open: {cause}")).on(&self.id)
        });
        match (&refusal, self.breaker.refusal()) {
            (Some(refusal), None) => tracing::warn!(shard = %self.id, "{refusal}"),
            (None, Some(_)) => tracing::info!(shard = %self.id, "the shard's circuit breaker is closed again"),
            _ => {}
        }
        let is_hung = probed.is_err();
        self.breaker.state.send_modify(|state| *state = State { refusal, is_hung, probes: state.probes + 1 });
        self.breaker.hang().inspect(|refusal| self.occupancy.stop(refusal, |_, _| true));
    }

    /// A shard that answers probes can still be stuck, as behind one lock.
    fn shed(&self, patience: Duration, share: usize) {
        let claims = self.occupancy.claims();
        for is_exclusive in [false, true] {
            let mut queue = claims.iter().filter(|(_, claim)| !claim.has_turn && claim.is_exclusive == is_exclusive);
            let is_stuck = queue.clone().next().and_then(|(_, claim)| claim.waits_since).is_some_and(|since| {
                super::uptime() - since > patience && self.pool(is_exclusive).since_last_turn() > patience
            });
            if let Some((first, _)) = queue.nth(share).filter(|_| is_stuck) {
                let problem =
                    format!("the shard's connections are all stuck, and {share} requests already wait for one");
                self.occupancy.stop(&Code::Overloaded.error(problem).on(&self.id), |number, claim| {
                    number >= *first && !claim.has_turn && claim.is_exclusive == is_exclusive
                });
            }
        }
    }
}

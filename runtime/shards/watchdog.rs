//! Probes a shard for its circuit breaker, its role and its settings, and turns away requests that queue for connections
//! which are all stuck.

use super::admission::uptime;
use super::connections::{Access, Lease};
use super::shard::Shard;
use crate::error::{Code, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};
use tracing::Instrument;

const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between probes, however many requests ask for one.
const REST: Duration = Duration::from_millis(20);

pub struct Watchdog(pub Arc<Shard>);

impl Watchdog {
    /// Runs for ever. `share` is the number of requests that may queue for connections that are all stuck.
    pub async fn run(self, patience: Duration, share: usize) {
        let primary = self.0.connections.primary();
        let probe = async {
            loop {
                // An embedded database needs no probes, since it cannot die or hang independently of this process.
                if !self.0.engine.dialect().transactions.is_embedded {
                    tokio::select! {
                        biased;
                        () = self.probe_health(patience) => {}
                        _ = primary.outlived(primary.epoch()) => {}
                    }
                }
                self.shed(patience, share);
                sleep(REST).await;
                let _ = timeout(PROBE_INTERVAL, self.0.breaker.probe_requested()).await;
            }
        };
        let read_settings =
            || async { if self.0.is_served() { self.0.connections.warnings().await.ok() } else { None } };
        let all = async {
            tokio::join!(probe, primary.follow_promotions(), self.0.connections.unsafe_settings.follow(read_settings))
        };
        all.instrument(tracing::info_span!("watchdog", shard = %self.0.id)).await;
    }

    /// One connection may stall by itself, so a new one is tried beside it after a while.
    async fn ask_twice(&self, head_start: Duration) -> Result<()> {
        let first = async {
            let (mut session, answered) = self.0.connections.probes.open(None, "SELECT 'probe'").await?;
            let verified = if answered.is_ok() { session.verify_role().await } else { answered };
            session.finish(verified)
        };
        let second = async {
            sleep(head_start).await;
            self.0.connections.probes.dedicated(Access::Read).await
        };
        tokio::select! {
            first = first => first,
            second = second => second.map(Lease::release),
        }
    }

    async fn probe_health(&self, patience: Duration) {
        let was_connected = self.0.connections.probes.has_idle() || self.0.breaker.refusal().is_some();
        let start = Instant::now();
        let probed = timeout(patience, self.ask_twice(patience / 2)).await;
        *self.0.connections.latency.lock() = matches!(probed, Ok(Ok(()))).then(|| start.elapsed());
        // A server that turns only new connections away still serves on the others. Using one retires them if it is dead.
        if matches!(probed, Ok(Err(_))) && self.0.connections.readers.has_idle() {
            let _ = timeout(patience, async { self.0.connections.readers.get().await.map(Lease::release) }).await;
        }
        let is_in_use = || self.0.occupancy.claims().values().any(|claim| claim.backend.is_some());
        let has_connections = || self.0.connections.readers.has_idle() || (!was_connected && is_in_use());
        let cause = match &probed {
            Err(_) => Some(format!("no answer within {}", humantime::format_duration(patience))),
            Ok(Err(error)) if error.code == Code::ShardUnavailable && !has_connections() => Some(error.to_string()),
            Ok(_) => None,
        };
        let refusal = cause.map(|cause| {
            Code::ShardUnavailable.error(format!("the shard's circuit breaker is open: {cause}")).on(&self.0.id)
        });
        match (&refusal, self.0.breaker.refusal()) {
            (Some(refusal), None) => tracing::warn!("{refusal}"),
            (None, Some(_)) => tracing::info!("the shard's circuit breaker is closed again"),
            _ => {}
        }
        let is_hung = probed.is_err();
        self.0.breaker.record_probe(refusal, is_hung);
        self.0.breaker.hang().inspect(|refusal| self.0.occupancy.stop(refusal, |_, _| true));
    }

    /// A shard that answers probes can still be stuck, as behind one lock.
    fn shed(&self, patience: Duration, share: usize) {
        let claims = self.0.occupancy.claims();
        for is_exclusive in [false, true] {
            let mut queue = claims.iter().filter(|(_, claim)| !claim.has_turn && claim.is_exclusive == is_exclusive);
            let is_stuck = queue.clone().next().and_then(|(_, claim)| claim.waits_since).is_some_and(|since| {
                uptime() - since > patience && self.0.connections.pool(is_exclusive).since_last_turn() > patience
            });
            if let Some((first, _)) = queue.nth(share).filter(|_| is_stuck) {
                let problem =
                    format!("the shard's connections are all stuck, and {share} requests already wait for one");
                self.0.occupancy.stop(&Code::Overloaded.error(problem).on(&self.0.id), |number, claim| {
                    number >= *first && !claim.has_turn && claim.is_exclusive == is_exclusive
                });
            }
        }
    }
}

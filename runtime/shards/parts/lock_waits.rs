//! Who waits for whose locks within one shard.

use crate::error::Result;
use crate::shards::connections::{Blocker, Connections};
use std::sync::Arc;
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_millis(500);
/// How long a list of lock waits is cached for operators. MySQL repeats its last answer for as long as it is asked
/// every 100 ms, which would blind deadlock detection.
const SHOWN_FOR: Duration = Duration::from_millis(500);

type ShownWaits = tokio::sync::Mutex<Option<(Instant, Vec<(u64, Blocker)>)>>;

/// Asks one shard who waits for whom.
pub struct LockWaits {
    connections: Arc<Connections>,
    shown_waits: ShownWaits,
}

impl LockWaits {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, shown_waits: Default::default() }
    }

    /// Gives a cached list of lock waits, so that operators may ask often. It is empty if the shard does not report
    /// them.
    pub async fn recent(&self) -> Vec<(u64, Blocker)> {
        let mut shown = self.shown_waits.lock().await;
        if let Some((_, waits)) = shown.as_ref().filter(|(at, _)| at.elapsed() < SHOWN_FOR) {
            return waits.clone();
        }
        let waits = self.now().await.unwrap_or_default();
        *shown = Some((Instant::now(), waits.clone()));
        waits
    }

    /// Lists each waiting connection, whoever owns it, with a connection that it waits for.
    pub async fn now(&self) -> Result<Vec<(u64, Blocker)>> {
        self.connections
            .within(TIMEOUT, async {
                let mut session = self.connections.probes.get().await?;
                let waits = session.lock_waits().await;
                session.finish(waits)
            })
            .await
    }
}

//! Who waits for whose locks within one shard.

use super::Shard;
use crate::error::Result;
use crate::ids::Serial;
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_millis(500);
/// MySQL repeats its last answer for as long as it is asked every 100 ms, which would blind deadlock detection.
const SHOWN_FOR: Duration = Duration::from_millis(500);

pub(super) type ShownWaits = tokio::sync::Mutex<Option<(Instant, Vec<(u64, Blocker)>)>>;

#[derive(Clone, PartialEq)]
pub enum Blocker {
    Backend(u64),
    /// A prepared branch of ours, which PostgreSQL has parted from its connection.
    Prepared(Serial),
}

impl Shard {
    /// For operators, however often they ask. There are none if the shard does not tell.
    pub async fn recent_lock_waits(&self) -> Vec<(u64, Blocker)> {
        let mut shown = self.shown_waits.lock().await;
        if let Some((_, waits)) = shown.as_ref().filter(|(at, _)| at.elapsed() < SHOWN_FOR) {
            return waits.clone();
        }
        let waits = self.lock_waits().await.unwrap_or_default();
        *shown = Some((Instant::now(), waits.clone()));
        waits
    }

    /// Each waiting connection, whoever's it is, with one that it waits for.
    pub async fn lock_waits(&self) -> Result<Vec<(u64, Blocker)>> {
        self.within(TIMEOUT, async {
            let mut session = self.probes.get().await?;
            let waits = session.lock_waits().await;
            session.finish(waits)
        })
        .await
    }
}

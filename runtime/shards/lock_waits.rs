//! Who waits for whose locks within one shard.

use super::Shard;
use crate::error::Result;
use crate::ids::Serial;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, PartialEq)]
pub enum Blocker {
    Backend(u64),
    /// A prepared branch of ours, which PostgreSQL has parted from its connection.
    Prepared(Serial),
}

impl Shard {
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

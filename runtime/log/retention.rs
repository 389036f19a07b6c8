//! Removes outcomes and idempotency keys that have aged out.

use super::store::{Change, Scan, Wait};
use super::{Log, last_part, under};
use crate::config;
use crate::error::Result;
use crate::ids::Serial;
use chrono::{DateTime, Utc};
use std::collections::BTreeSet;

/// Keys per read and per write, so that commits never wait long behind a trim.
const PAGE: usize = 500;

impl Log {
    pub async fn trim(&self, now: DateTime<Utc>, keep: &config::Transactions) -> Result<()> {
        self.trim_replies(&Serial::floor(now - keep.key_retention), PAGE).await?;
        self.trim_imports(now, keep.key_retention).await?;
        self.trim_history(&Serial::floor(now - keep.history_retention), keep.history_records).await
    }

    async fn spare_unfinished(&self, surplus: &mut BTreeSet<Serial>) -> Result<()> {
        let unfinished = BTreeSet::from_iter(self.unfinished().await?.into_iter().map(|(_, serial)| serial));
        if unfinished.is_empty() {
            return Ok(());
        }
        for history in self.histories(surplus.iter().cloned().collect()).await?.into_iter().flatten() {
            if unfinished.contains(&history.deciding_serial()) {
                surplus.remove(&history.id.serial());
            }
        }
        Ok(())
    }

    async fn trim_history(&self, oldest: &Serial, mut room: usize) -> Result<()> {
        let mut keys = under("history").keys;
        loop {
            let page = self.store.keys(Scan { keys: keys.clone(), limit: PAGE, backwards: true }).await?;
            let Some(last) = page.last() else { return Ok(()) };
            keys.end.clone_from(last);
            let mut surplus = BTreeSet::new();
            for key in &page {
                let serial = last_part::<Serial>(key)?;
                if room > 0 && serial >= *oldest {
                    room -= 1;
                } else {
                    surplus.insert(serial);
                }
            }
            if !surplus.is_empty() {
                self.spare_unfinished(&mut surplus).await?;
                let changes = surplus.iter().map(|serial| Change::Delete(format!("history/{serial}")));
                self.store.write(changes.collect(), Wait::Visible).await;
            }
        }
    }
}

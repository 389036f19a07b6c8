//! The replies that are kept under idempotency keys.
//!
//! A key goes to a random place in the log, where each byte is rewritten many times. So only a serial is stored there, and
//! the reply itself lies in the order of age, in which it is also removed.

use super::records::encode;
use super::store::{Change, Wait};
use super::{Batch, KeptReply, Log, last_part, under};
use crate::error::Result;
use crate::ids::{Digest, Serial};

fn index_key(key: &Digest) -> String {
    format!("reply-key/{key}")
}

impl Batch {
    pub fn keep_reply(&mut self, key: &Digest, reply: &KeptReply) {
        let serial = reply.id.serial();
        self.0.push(Change::Put(index_key(key), encode(&serial)));
        self.0.push(Change::Put(format!("reply/{serial}/{key}"), reply.to_bytes()));
    }
}

impl Log {
    pub async fn reply(&self, key: &Digest) -> Result<Option<KeptReply>> {
        let Some(serial) = self.get::<Serial>(index_key(key)).await? else { return Ok(None) };
        self.get(format!("reply/{serial}/{key}")).await
    }

    pub async fn without_replies<'a>(&self, keys: &[&'a Digest]) -> Result<Vec<&'a Digest>> {
        let stored = self.store.get_each(keys.iter().map(|key| index_key(key)).collect()).await?;
        Ok(keys.iter().zip(stored).filter(|(_, stored)| stored.is_none()).map(|(key, _)| *key).collect())
    }

    pub(super) async fn trim_replies(&self, oldest: &Serial, page: usize) -> Result<()> {
        let mut keys = under("reply").keys.start..format!("reply/{oldest}");
        while let old @ [_, ..] = &self.take_keys(&mut keys, page).await?[..] {
            let mut changes = Vec::new();
            for key in old {
                changes.push(Change::Delete(index_key(&last_part(key)?)));
                changes.push(Change::Delete(key.clone()));
            }
            self.store.write(changes, Wait::Visible).await;
        }
        Ok(())
    }
}

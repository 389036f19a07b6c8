//! Lets one request at a time use an idempotency key.

use crate::ids::Digest;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::OwnedMutexGuard;

#[derive(Default)]
pub struct KeyLocks(Mutex<HashMap<Digest, Slot>>);

#[derive(Default)]
struct Slot {
    mutex: Arc<tokio::sync::Mutex<()>>,
    users: usize,
}

pub struct KeyLock<'a> {
    all: &'a KeyLocks,
    key: Digest,
    held: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    pub async fn lock(&self, key: &Digest) -> KeyLock<'_> {
        let mutex = {
            let mut locks = self.0.lock();
            let Slot { mutex, users } = locks.entry(key.clone()).or_default();
            *users += 1;
            mutex.clone()
        };
        // Made before the wait, so that a cancelled waiter is counted out too.
        let mut lock = KeyLock { all: self, key: key.clone(), held: None };
        lock.held = Some(mutex.lock_owned().await);
        lock
    }
}

impl Drop for KeyLock<'_> {
    fn drop(&mut self) {
        let mut locks = self.all.0.lock();
        if let Some(Slot { users, .. }) = locks.get_mut(&self.key) {
            *users -= 1;
            if *users == 0 {
                locks.remove(&self.key);
            }
        }
    }
}

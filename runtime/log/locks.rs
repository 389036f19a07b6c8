//! Named locks, which hold across all nodes. A node's locks are freed when it is expelled.

use super::{Log, SharedLog};
use crate::error::Result;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;

/// The first pause between tries for a lock that another node holds.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The named locks that this process's tasks hold or wait for.
#[derive(Clone, Default)]
pub struct Locks(Arc<Mutex<HashMap<Arc<str>, Slot>>>);

#[derive(Default)]
struct Slot {
    mutex: Arc<tokio::sync::Mutex<()>>,
    users: usize,
}

pub struct Lock {
    all: Locks,
    name: Arc<str>,
    shared: Option<Arc<SharedLog>>,
    held: Option<OwnedMutexGuard<()>>,
}

impl Log {
    /// Takes a named lock. Its next holder sees all that was written before it was dropped. The caller bounds the wait.
    pub async fn lock(&self, name: impl Into<Arc<str>>) -> Result<Lock> {
        let name = name.into();
        let mutex = {
            let mut locks = self.locks.0.lock();
            let Slot { mutex, users } = locks.entry(name.clone()).or_default();
            *users += 1;
            mutex.clone()
        };
        // The guard is made before the wait, so that a cancelled waiter is also removed from the count.
        let mut lock = Lock { all: self.locks.clone(), name, shared: None, held: None };
        lock.held = Some(mutex.lock_owned().await);
        lock.shared.clone_from(&self.shared);
        let mut pause = FIRST_PAUSE;
        while let Some(shared) = &lock.shared
            && !shared.try_lock(&lock.name).await?
        {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        Ok(lock)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.shared.iter().for_each(|shared| shared.unlock(&self.name));
        let mut locks = self.all.0.lock();
        if let Some(Slot { users, .. }) = locks.get_mut(&self.name) {
            *users -= 1;
            if *users == 0 {
                locks.remove(&self.name);
            }
        }
    }
}

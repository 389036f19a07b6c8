//! Who holds a shard's connections and who waits, so that deadlock detection and the breaker can step in.

use crate::error::{Error, Result};
use crate::ids::{NodeId, Serial};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

/// Identifies a transaction through all its attempts. A younger transaction has a higher rank, as far as the nodes'
/// clocks agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(u64, NodeId);

fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// This process's own clock, in a form that other nodes can compare with its other readings.
pub fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

impl Rank {
    pub fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        LAST.fetch_max(chrono::Utc::now().timestamp_micros().unsigned_abs(), Ordering::Relaxed);
        Self(LAST.fetch_add(1, Ordering::Relaxed), NodeId::own())
    }

    /// Gives a rank younger than all others, so that its transaction is the victim of any deadlock.
    pub fn yielding() -> Self {
        let Self(number, node) = Self::next();
        Self(number | 1 << 63, node)
    }
}

/// One transaction's claim on one connection.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub rank: Rank,
    /// The claim is for the only writing connection of a shard that has just one.
    pub is_exclusive: bool,
    pub has_turn: bool,
    /// The server's number for the connection.
    pub backend: Option<u64>,
    pub serial: Option<Serial>,
    /// The [`uptime`] since which it has waited for its turn, or for the shard's answer.
    pub waits_since: Option<Duration>,
    /// The wait can be cut short without leaving an outcome in doubt.
    pub can_stop: bool,
}

pub type Claims = BTreeMap<u64, Claim>;

struct Entry {
    claim: Claim,
    stop: Option<oneshot::Sender<Error>>,
}

#[derive(Clone, Default)]
pub struct Occupancy(Arc<Mutex<BTreeMap<u64, Entry>>>);

/// Keeps a claim listed.
pub struct Presence {
    all: Occupancy,
    number: u64,
}

impl Occupancy {
    pub fn enter(&self, rank: Rank, is_exclusive: bool) -> Presence {
        let claim = Claim {
            rank,
            is_exclusive,
            has_turn: false,
            backend: None,
            serial: None,
            waits_since: None,
            can_stop: false,
        };
        let number = next_number();
        self.0.lock().insert(number, Entry { claim, stop: None });
        Presence { all: self.clone(), number }
    }

    /// Lists the claims, oldest first.
    pub fn claims(&self) -> Claims {
        self.0.lock().iter().map(|(number, entry)| (*number, entry.claim.clone())).collect()
    }

    /// Ends the chosen waits with an error.
    pub fn stop(&self, error: &Error, is_chosen: impl Fn(u64, &Claim) -> bool) {
        for (_, entry) in self.0.lock().iter_mut().filter(|(number, entry)| is_chosen(**number, &entry.claim)) {
            entry.stop.take().map(|stop| stop.send(error.clone()));
        }
    }
}

impl Presence {
    pub fn update(&self, change: impl FnOnce(&mut Claim)) {
        if let Some(entry) = self.all.0.lock().get_mut(&self.number) {
            change(&mut entry.claim);
        }
    }

    pub fn leave(&self) {
        self.all.0.lock().remove(&self.number);
    }

    fn show(&self, waits_since: Option<Duration>, stop: Option<oneshot::Sender<Error>>) {
        if let Some(entry) = self.all.0.lock().get_mut(&self.number) {
            (entry.claim.waits_since, entry.claim.can_stop) = (waits_since, stop.is_some());
            entry.stop = stop;
        }
    }

    /// Shows the claim as waiting until `work` ends. It gives an error if the work was cut short.
    pub async fn wait<T>(&self, can_stop: bool, work: impl Future<Output = T>) -> Result<T> {
        struct Waiting<'a>(&'a Presence);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.show(None, None);
            }
        }
        let (stop, stopped) = oneshot::channel();
        self.show(Some(uptime()), can_stop.then_some(stop));
        let _waiting = Waiting(self);
        tokio::select! {
            biased;
            Ok(error) = stopped => Err(error),
            done = work => Ok(done),
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.leave();
    }
}

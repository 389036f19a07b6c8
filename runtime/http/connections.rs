//! Bounds the open connections. When there is no room, one that only sits there goes, so that nobody can
//! lock others out by opening connections and sending nothing, or sending slowly.
//!
//! That is the last resort, since its client may be just about to use it. Before that, replies ask to close.

use crate::telemetry::METRICS;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// Every connection gets this long to send its request.
const GRACE: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(50);

struct Standing {
    /// This is `None` while the server works on a request of this connection.
    idle_since: Option<Instant>,
    has_shown_token: bool,
}

pub struct Connection {
    standing: Mutex<Standing>,
    asked_to_leave: Notify,
    /// The server's places, and how many of them replies try to keep free.
    room: Option<(Arc<Semaphore>, usize)>,
}

impl Default for Connection {
    fn default() -> Self {
        Self {
            standing: Mutex::new(Standing { idle_since: Some(Instant::now()), has_shown_token: false }),
            asked_to_leave: Notify::new(),
            room: None,
        }
    }
}

/// Marks a connection as busy until it is dropped.
pub struct Busy(Arc<Connection>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.standing.lock().idle_since = Some(Instant::now());
    }
}

impl Connection {
    /// Whether it should close after its reply.
    pub fn is_crowded(&self) -> bool {
        self.room.as_ref().is_some_and(|(places, reserve)| places.available_permits() < *reserve)
    }

    /// Poll this after the connection's own work, which may find a request that a busy server had not read yet.
    pub async fn evicted(&self) {
        loop {
            self.asked_to_leave.notified().await;
            if self.standing.lock().idle_since.is_some_and(|since| since.elapsed() >= GRACE) {
                return METRICS.evictions.inc();
            }
        }
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        *self.standing.lock() = Standing { idle_since: None, has_shown_token: true };
        Busy(self.clone())
    }

    /// A client that sends at a fair pace is not idle.
    pub fn note_progress(&self) {
        self.standing.lock().idle_since.iter_mut().for_each(|since| *since = Instant::now());
    }

    /// While a busy connection waits for its client, it may be evicted. Nothing has been done for it yet.
    pub async fn awaiting_client<T>(&self, wait: impl Future<Output = T>) -> T {
        self.standing.lock().idle_since = Some(Instant::now());
        let done = wait.await;
        self.standing.lock().idle_since = None;
        done
    }
}

type Open = Arc<Mutex<HashMap<u64, Arc<Connection>>>>;

pub struct Connections {
    places: Arc<Semaphore>,
    open: Open,
    count: u64,
    reserve: usize,
}

/// Keeps a connection listed.
pub struct Place {
    pub connection: Arc<Connection>,
    open: Open,
    number: u64,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.open.lock().remove(&self.number);
    }
}

impl Connections {
    pub fn new(most: usize) -> Self {
        let places = Arc::new(Semaphore::new(most));
        Self { places, open: Open::default(), count: 0, reserve: most / 4 }
    }

    /// Evicts an idle connection. Those that have shown no valid token go first, and among equals the one that has been
    /// idle longest.
    fn evict_one(&self) {
        let open = self.open.lock();
        let idle = open.values().filter_map(|connection| {
            let Standing { idle_since, has_shown_token } = *connection.standing.lock();
            Some(((has_shown_token, idle_since?), connection))
        });
        if let Some(((_, since), victim)) = idle.min_by_key(|(rank, _)| *rank)
            && since.elapsed() >= GRACE
        {
            victim.asked_to_leave.notify_one();
        }
    }

    /// Waits while all connections are busy.
    pub async fn admit(&mut self) -> Place {
        let mut permit = self.places.clone().try_acquire_owned().ok();
        while permit.is_none() {
            self.evict_one();
            permit =
                tokio::time::timeout(LOOK_AGAIN, self.places.clone().acquire_owned()).await.ok().and_then(Result::ok);
        }
        let connection = Arc::new(Connection { room: Some((self.places.clone(), self.reserve)), ..Default::default() });
        self.count += 1;
        self.open.lock().insert(self.count, connection.clone());
        Place { connection, open: self.open.clone(), number: self.count, _permit: permit }
    }
}

//! A connection pool. sqlx's own pool would take back a connection with a transaction still open, and pings on every
//! use. This one reuses a connection only after a clean finish.

use super::fence::FencedConnector;
use super::session::{Access, Mode, Session};
use crate::engine::Isolation;
use crate::error::{Code, Result};
use crate::servers::Epoch;
use parking_lot::{Mutex, MutexGuard};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The time limit for the first call on a reused connection, which a firewall may have dropped silently. It is longer
/// than SQLite waits for its lock.
const REUSE_TIMEOUT: Duration = Duration::from_secs(6);
const ABANDON_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Pool {
    connector: Arc<FencedConnector>,
    access: Access,
    pub size: usize,
    permits: Arc<Semaphore>,
    last_turn: Mutex<Instant>,
    idle: Mutex<Idle>,
}

/// Connections are reused only within the generation in which they were made. It has the primary's epoch, and the
/// number of the pool's renewals.
type Generation = (Epoch, u64);

#[derive(Default)]
struct Idle {
    sessions: Vec<Box<dyn Session>>,
    generation: Generation,
}

#[derive(serde::Serialize, schemars::JsonSchema)]
pub struct PoolUse {
    pub name: &'static str,
    pub size: usize,
    pub in_use: usize,
    pub idle: usize,
}

/// What runs first on a connection.
#[derive(Clone, Copy)]
pub enum First<'a> {
    Script(&'a str),
    /// Inserts the marker with these values.
    Marker(&'a str),
}

/// A connection in use. Unless it is given back by [`Lease::release`], it is closed and its work stopped.
pub struct Lease {
    held: Option<(Box<dyn Session>, OwnedSemaphorePermit)>,
    pool: Arc<Pool>,
    /// The pool's generation when the connection was made, or `None` for a connection that was made for one job.
    generation: Option<Generation>,
}

impl Pool {
    pub fn new(connector: &Arc<FencedConnector>, access: Access, size: usize) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(size));
        let (connector, last_turn) = (connector.clone(), Instant::now().into());
        Arc::new(Self { connector, access, size, permits, last_turn, idle: Mutex::default() })
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        let mut idle = self.idle.lock();
        let epoch = self.connector.primary.epoch();
        if std::mem::replace(&mut idle.generation.0, epoch) != epoch {
            idle.sessions.clear();
        }
        idle
    }

    pub fn usage(&self, name: &'static str) -> PoolUse {
        PoolUse {
            name,
            size: self.size,
            in_use: self.size - self.permits.available_permits(),
            idle: self.idle().sessions.len(),
        }
    }

    pub fn has_idle(&self) -> bool {
        !self.idle().sessions.is_empty()
    }

    pub fn since_last_turn(&self) -> Duration {
        self.last_turn.lock().elapsed()
    }

    /// Retires every connection, with the statements that it has prepared.
    pub fn renew(&self) {
        let mut idle = self.idle();
        idle.generation.1 += 1;
        idle.sessions.clear();
    }

    /// Waits for a turn, in order of arrival. The caller bounds the wait.
    pub async fn turn(&self) -> Result<OwnedSemaphorePermit> {
        let permit = self.permits.clone().acquire_owned().await.map_err(|error| Code::Internal.error(error));
        *self.last_turn.lock() = Instant::now();
        permit
    }

    async fn connect(&self, access: Access) -> Result<Box<dyn Session>> {
        let late = |_| Code::ShardUnavailable.error(format!("no answer within {} s", CONNECT_TIMEOUT.as_secs()));
        let session = timeout(CONNECT_TIMEOUT, self.connector.connect(access)).await.map_err(late).flatten();
        session.map_err(|error| error.context("cannot connect"))
    }

    /// A connection on which `first` has run, within a new transaction if there is a `mode`.
    /// The error of `first` comes with the connection, since the caller may want to go on.
    pub async fn open(self: &Arc<Self>, mode: Option<&Mode>, first: &str) -> Result<(Lease, Result<()>)> {
        self.open_in_turn(self.turn().await?, mode.map(|mode| (mode, None)), First::Script(first)).await
    }

    pub async fn open_in_turn(
        self: &Arc<Self>,
        mut permit: OwnedSemaphorePermit,
        mode: Option<(&Mode, Option<Isolation>)>,
        first: First<'_>,
    ) -> Result<(Lease, Result<()>)> {
        let mut reuse = true;
        loop {
            let (generation, idle) = {
                let mut idle = self.idle();
                (Some(idle.generation), idle.sessions.pop_if(|_| reuse))
            };
            reuse = idle.is_some();
            let session = match idle {
                Some(session) => session,
                None => self.connect(self.access).await?,
            };
            let mut lease = Lease { held: Some((session, permit)), pool: self.clone(), generation };
            let start = async {
                let first = match first {
                    First::Script(sql) => sql,
                    First::Marker(values) => &format!("{} {values}", lease.marker_insert().await?),
                };
                match mode {
                    Some((mode, isolation)) => lease.begin(mode, isolation, first).await,
                    None => lease.script(first).await,
                }
            };
            let started = if reuse {
                timeout(REUSE_TIMEOUT, start).await.unwrap_or_else(|late| Err(Code::ShardUnavailable.error(late)))
            } else {
                start.await
            };
            // An idle connection may have died long ago. Nothing of the caller's has run on it.
            if !reuse || !started.as_ref().is_err_and(|error| error.code == Code::ShardUnavailable) {
                return Ok((lease, started));
            }
            self.renew();
            reuse = false;
            permit = lease.close().await;
        }
    }

    /// A connection outside any transaction.
    pub async fn get(self: &Arc<Self>) -> Result<Lease> {
        let (lease, alive) = self.open(None, "SELECT 1").await?;
        alive.map(|()| lease)
    }

    /// Opens a new connection with another kind of access, which counts against this pool's size.
    pub async fn dedicated(self: &Arc<Self>, access: Access) -> Result<Lease> {
        let permit = self.turn().await?;
        Ok(Lease { held: Some((self.connect(access).await?, permit)), pool: self.clone(), generation: None })
    }
}

async fn close(session: Box<dyn Session>, permit: OwnedSemaphorePermit) -> OwnedSemaphorePermit {
    // If the server cannot be reached, the closed socket frees the locks.
    let _ = timeout(ABANDON_TIMEOUT, session.abandon()).await;
    permit
}

impl Lease {
    /// Asks the server whether it is still the primary. If it is not, all connections to it are retired.
    pub async fn verify_role(&mut self) -> Result<()> {
        let (Some((session, _)), Some((epoch, _))) = (&mut self.held, self.generation) else { return Ok(()) };
        self.pool.connector.primary.verify(epoch, session).await
    }

    /// Gives back a connection that has no transaction open and no call unfinished.
    pub fn release(mut self) {
        if let Some((session, _permit)) = self.held.take() {
            let mut idle = self.pool.idle();
            if self.generation == Some(idle.generation) {
                idle.sessions.push(session);
            }
        }
    }

    /// As [`Self::release`], after a call that opened no transaction.
    pub fn finish<T>(self, result: Result<T>) -> Result<T> {
        if !result.as_ref().is_err_and(|error| matches!(error.code, Code::ShardUnavailable | Code::ResultTooLarge)) {
            self.release();
        }
        result
    }

    /// Returns once the connection's locks are freed, or that has been tried for long enough.
    pub async fn close(mut self) -> OwnedSemaphorePermit {
        let (session, permit) = self.held.take().expect("a lease holds its connection until it ends");
        // The close has its own task, so that it finishes even if the caller is cancelled.
        tokio::spawn(close(session, permit)).await.expect("closing does not panic")
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some((session, permit)), Ok(runtime)) = (self.held.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(close(session, permit));
        }
    }
}

impl Deref for Lease {
    type Target = dyn Session;

    fn deref(&self) -> &Self::Target {
        &*self.held.as_ref().expect("a lease holds its connection until it ends").0
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.held.as_mut().expect("a lease holds its connection until it ends").0
    }
}

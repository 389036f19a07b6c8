//! Admission control, and the tasks that a shutdown waits for.

use crate::error::{Code, Error, Result};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// How long a shutdown waits for the commits and rollbacks under way. Recovery finishes the rest.
const LAST_WAIT: Duration = Duration::from_secs(5);

pub struct Tasks {
    most_requests: usize,
    admission: Arc<Semaphore>,
    running: TaskTracker,
    /// This token is cancelled when a shutdown begins.
    pub closing: CancellationToken,
    /// This token is cancelled when a shutdown will wait no longer.
    stopping: CancellationToken,
}

/// Counts as a request in flight until it is dropped.
pub struct Admission {
    _permit: Option<OwnedSemaphorePermit>,
}

pub fn shutting_down() -> Error {
    Code::ShuttingDown.error("the server is shutting down")
}

pub fn timed_out(timeout: Duration) -> Error {
    Code::Timeout.error(format!("it ran into its timeout of {}", humantime::format_duration(timeout)))
}

pub fn client_left() -> Error {
    Code::Cancelled.error("the client went away")
}

impl Tasks {
    pub fn new(most_requests: usize) -> Self {
        let (running, closing, stopping) = Default::default();
        Self { most_requests, admission: Arc::new(Semaphore::new(most_requests)), running, closing, stopping }
    }

    /// Runs a task that a shutdown waits for.
    pub fn track<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.running.spawn(task)
    }

    /// Runs an action to its end, even if its caller is cancelled.
    pub async fn carry_out<T: Send + 'static>(
        &self,
        action: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.track(action).await.map_err(|error| Code::Internal.error(error))?
    }

    /// Admits a request, unless `limits.requests_in_flight` are running or the server is shutting down.
    pub fn admit(&self) -> Result<Admission> {
        self.admit_uncounted()?;
        let most = self.most_requests;
        let full = |_| Code::Overloaded.error(format!("{most} requests are in flight (limits.requests_in_flight)"));
        self.admission.clone().try_acquire_owned().map(|permit| Admission { _permit: Some(permit) }).map_err(full)
    }

    /// Skips the limit on requests in flight, because operators' requests have a limit of their own.
    pub fn admit_uncounted(&self) -> Result<Admission> {
        if self.running.is_closed() { Err(shutting_down()) } else { Ok(Admission { _permit: None }) }
    }

    pub fn requests_in_flight(&self) -> usize {
        self.most_requests - self.admission.available_permits()
    }

    /// Cancels `work` at the deadline, or when a shutdown will wait no longer. `timeout` is for the message.
    pub async fn until<T>(
        &self,
        deadline: Instant,
        timeout: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            result = work => result,
            () = tokio::time::sleep_until(deadline) => Err(timed_out(timeout)),
            () = self.stopping.cancelled() => Err(shutting_down()),
        }
    }

    /// Lets running work finish until `drained` or for `patience`, and then rolls back what has not begun to commit.
    pub async fn stop(&self, drained: impl Future<Output = ()>, patience: Duration) {
        self.running.close();
        self.closing.cancel();
        let mut all_done = std::pin::pin!(async { tokio::join!(drained, self.running.wait()) });
        if timeout(patience, &mut all_done).await.is_err() {
            self.stopping.cancel();
            let _ = timeout(LAST_WAIT, all_done).await;
        }
    }
}

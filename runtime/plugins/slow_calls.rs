//! Keeps long calls off the threads that serve requests.

use futures_util::FutureExt;
use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};
use tokio::time::timeout_at;
use tracing::Instrument;

/// How long a call, or a series of short ones, may keep other tasks and the request's timeout waiting.
const MAX_STREAK: Duration = Duration::from_millis(5);

thread_local! {
    static LAST_PAUSE: Cell<Instant> = Cell::new(Instant::now());
}

pub enum Stopped {
    TimedOut,
    NoThread,
}

/// Runs `call` here, as long as it is short or mostly waits. If it keeps computing, the rest of it runs on a
/// thread of its own at a lower priority, until it ends or its time is up. The caller bounds how many run at once.
pub async fn run<T: Send + 'static>(
    limit: Duration,
    call: impl Future<Output = T> + Send + 'static,
) -> Result<T, Stopped> {
    let (start, mut call) = (Instant::now(), Box::pin(call));
    // Most calls end in their first poll, and so need no timer.
    if let Some(outcome) = (&mut call).now_or_never() {
        if start.saturating_duration_since(LAST_PAUSE.get()) > MAX_STREAK {
            LAST_PAUSE.set(start);
            tokio::task::yield_now().await;
        }
        return Ok(outcome);
    }
    let (deadline, mut busy) = ((start + limit).into(), start.elapsed());
    let while_light = poll_fn(|context| {
        if busy > MAX_STREAK {
            return Poll::Ready(None);
        }
        let start = Instant::now();
        let progress = call.poll_unpin(context);
        busy += start.elapsed();
        progress.map(Some)
    });
    if let Some(outcome) = timeout_at(deadline, while_light).await.map_err(|_| Stopped::TimedOut)? {
        return Ok(outcome);
    }
    let (done, outcome) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Handle::current();
    let rest = async move { timeout_at(deadline, call).await }.in_current_span();
    let _ = std::thread::Builder::new().name("plugin-call".into()).spawn(move || {
        // On other systems this call would lower the priority of the whole process.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(5);
        let _ = done.send(runtime.block_on(rest));
    });
    outcome.await.map_err(|_| Stopped::NoThread)?.map_err(|_| Stopped::TimedOut)
}

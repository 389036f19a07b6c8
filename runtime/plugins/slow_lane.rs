//! Keeps long calls off the threads that serve requests.

use futures_util::FutureExt;
use std::cell::Cell;
use std::time::{Duration, Instant};
use tracing::Instrument;

/// How long a series of short calls may go on before other tasks, and the request's timeout, get a turn.
const MAX_STREAK: Duration = Duration::from_millis(5);

thread_local! {
    static LAST_PAUSE: Cell<Instant> = Cell::new(Instant::now());
}

pub enum Stopped {
    TimedOut,
    NoThread,
}

/// Runs `call` here until it first yields, which most calls never do. The rest of it runs on a thread
/// of its own at a lower priority, until it ends or its time is up. The caller bounds how many run at once.
pub async fn run<T: Send + 'static>(
    limit: Duration,
    call: impl Future<Output = T> + Send + 'static,
) -> Result<T, Stopped> {
    let mut call = Box::pin(call);
    if let Some(outcome) = (&mut call).now_or_never() {
        let now = Instant::now();
        if now - LAST_PAUSE.get() > MAX_STREAK {
            LAST_PAUSE.set(now);
            tokio::task::yield_now().await;
        }
        return Ok(outcome);
    }
    let (done, outcome) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Handle::current();
    let rest = async move { tokio::time::timeout(limit, call).await }.in_current_span();
    let _ = std::thread::Builder::new().name("plugin-call".into()).spawn(move || {
        // Elsewhere this would slow the whole process.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(5);
        let _ = done.send(runtime.block_on(rest));
    });
    outcome.await.map_err(|_| Stopped::NoThread)?.map_err(|_| Stopped::TimedOut)
}

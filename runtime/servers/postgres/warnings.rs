//! Notices PostgreSQL's warnings.
//!
//! If a commit's wait for a synchronous standby is cancelled, the server reports success, and only a warning says that
//! the commit may not be replicated. sqlx hands warnings to `tracing` alone, without their SQLSTATE, and their text is
//! in the server's language. So any warning casts doubt on a commit, until a later write has been waited for.

use std::cell::Cell;
use std::sync::LazyLock;
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

tokio::task_local! {
    static WAS_WARNED: Cell<bool>;
}

struct Listener;

impl<S: Subscriber> Layer<S> for Listener {
    fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
        let _ = WAS_WARNED.try_with(|was_warned| was_warned.set(true));
    }
}

/// The second dispatcher is never used. While `tracing` knows only one, it lets whatever is current at a call site's
/// first use decide for good whether that site is wanted.
static DISPATCHERS: LazyLock<[Dispatch; 2]> = LazyLock::new(|| {
    let warnings = Targets::new().with_target("sqlx::postgres::notice", Level::WARN);
    [Dispatch::new(tracing_subscriber::registry().with(Listener).with(warnings)), Dispatch::new(NoSubscriber::new())]
});

/// Makes a call of sqlx, and says whether the server has sent a warning during it.
pub async fn with_warnings<T>(call: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<(T, bool)> {
    let listen = async { Ok((call.with_subscriber(DISPATCHERS[0].clone()).await?, WAS_WARNED.with(Cell::get))) };
    WAS_WARNED.scope(Cell::new(false), listen).await
}

//! Keeps an eye on the settings that no connection can pin. An operator may change one at any time, and a new primary has
//! its own.

use parking_lot::Mutex;
use std::time::Duration;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

/// A server's settings that break a promise, each with its remedy.
#[derive(Default)]
pub struct UnsafeSettings(Mutex<Vec<String>>);

impl UnsafeSettings {
    pub fn last_read(&self) -> Vec<String> {
        self.0.lock().clone()
    }

    /// Reads them for ever, and warns of each that is new. `read` gives `None` while the server cannot be asked.
    pub async fn follow<Read: Future<Output = Option<Vec<String>>>>(&self, read: impl Fn() -> Read) {
        loop {
            let Some(now) = read().await else {
                sleep(RETRY).await;
                continue;
            };
            let before = std::mem::replace(&mut *self.0.lock(), now.clone());
            now.iter().filter(|warning| !before.contains(warning)).for_each(|warning| tracing::warn!("{warning}"));
            sleep(INTERVAL).await;
        }
    }
}

//! What the log needs from its storage: ordered keys, atomic batches, and a real sync.

use crate::error::Result;
use std::ops::Range;

pub enum Change {
    Put(String, Vec<u8>),
    Delete(String),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    /// Wait until readers see the changes. A power cut may still undo them, but only together with all later writes.
    Visible,
    /// Wait until the changes, and all earlier ones, survive a power cut.
    Durable,
}

pub struct Scan {
    pub keys: Range<String>,
    pub limit: usize,
    pub backwards: bool,
}

/// Keys never hold a NUL.
#[async_trait::async_trait]
pub trait Store: Send + Sync {
    /// Applies all the changes or none. This cannot fail: after a failed write nobody knows what is
    /// on disk, so the store finds out, or never returns and leaves the outcome to recovery.
    ///
    /// A write takes its place in the order when it is first polled.
    async fn write(&self, changes: Vec<Change>, wait: Wait);

    async fn get_each(&self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>>;

    async fn get(&self, key: String) -> Result<Option<Vec<u8>>> {
        Ok(self.get_each(vec![key]).await?.pop().flatten())
    }

    async fn scan(&self, scan: Scan) -> Result<Vec<(String, Vec<u8>)>>;

    /// As [`Self::scan`], without reading the values.
    async fn keys(&self, scan: Scan) -> Result<Vec<String>>;
}

//! Notices that a commit was not acknowledged by a semi-synchronous replica.
//!
//! `KILL QUERY` ends that wait, and the commit then succeeds with no error or warning. Its only trace is the server's
//! count of such commits. So while the server waits for replicas, that count is read with each commit, and any rise
//! casts doubt on it.

use parking_lot::Mutex;
use std::collections::BTreeMap;

/// Whether the server waits for replicas, and the count, by their older and their newer names.
pub const STATUS: [&str; 4] = [
    "rpl_semi_sync_master_status",
    "rpl_semi_sync_master_no_tx",
    "rpl_semi_sync_source_status",
    "rpl_semi_sync_source_no_tx",
];

/// The count as any connection to the server has last read it, or `None` if the server does not wait for replicas.
#[derive(Default)]
pub struct Unacknowledged(Mutex<Option<u64>>);

impl Unacknowledged {
    pub fn last_read(&self) -> Option<u64> {
        *self.0.lock()
    }

    /// Takes in the values of [`STATUS`], and gives the count.
    pub fn note(&self, status: &BTreeMap<String, String>) -> Option<u64> {
        let is_on = |names: &&[&str]| status.get(names[0]).is_some_and(|state| state == "ON");
        let count = STATUS.chunks(2).find(is_on).and_then(|names| status.get(names[1])?.parse().ok());
        *self.0.lock() = count;
        count
    }
}

//! Commits, recovery, isolation and interactive transactions.

mod broken_links;
mod commit;
mod crashes;
pub mod deadlocks;
mod documents;
mod group_commit;
mod histories;
pub mod interactive;
mod isolation;
mod retries;
mod savepoints;
mod sqlite_redo;
mod sync_order;
pub mod whole_reads;

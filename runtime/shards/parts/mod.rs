//! The jobs that are done on one shard outside transactions. Each is a field of [`Shard`](super::Shard).

mod catalog;
mod identity;
mod lock_waits;
mod markers;
mod merges;
mod prepared;
mod sync_points;

pub use catalog::{Catalog, FRESH_FOR};
pub use identity::{Enrolment, Identity};
pub use lock_waits::LockWaits;
pub use markers::{Marker, Markers};
pub use merges::Merges;
pub use prepared::{Lineage, Owner, Prepared, PreparedBranches};
pub use sync_points::{Loss, LostTransaction, SyncPoints};

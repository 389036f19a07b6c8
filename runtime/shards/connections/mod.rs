//! A shard's connections: what one must be able to do, their pools, and the fencing lock that each holds.

mod fence;
mod lent;
mod pool;
mod pools;
mod session;

pub use fence::Confirm;
pub use lent::{Borrowed, is_lending, lend};
pub use pool::{First, Lease, Pool, PoolUse};
pub use pools::Connections;
pub use session::{
    Abandoned, Access, Blocker, Connector, FencingLock, INSERT_MARKER, Mode, Open, Savepoint, Session, Suspension,
    branch_prefix, driver_error, in_doubt,
};

//! Where each table's rows are, and the locks that keep statements apart from a rebalancing's moves.

mod blocks;
mod changing;
mod placed;
mod recorded;
mod registry;
mod rule;
mod table_locks;
mod table_state;
mod waiting;

pub use blocks::{Block, Checked};
pub use changing::{OTHERS, shard_is_needed};
pub use placed::Placed;
pub use registry::{Placements, record_name};
pub use rule::{Rule, name_in, order_of};
pub use table_locks::{Epoch, Freeze, TableLocks};

//! From a statement to the shards that must run it, or to a refusal that names the construct.

mod merge;
mod placements;
mod plan;
mod ranges;
mod receiver;
mod router;
mod statement;

pub use placements::{
    Epoch, Freeze, OTHERS, Placed, Placements, Rule, TableLocks, name_in, order_of, record_name, shard_is_needed,
};
pub use plan::{Combine, Finish, Move, Order, Plan, Sort, Target};
pub use ranges::{Draft, KeyRange, Part, Selection};
pub use receiver::{Destination, Receiver};
pub use router::{Router, agreed_key_types, holds, key_types_in};
pub use statement::{Given, Validity, check_transactional, validity_column};

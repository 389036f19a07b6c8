//! From a statement to a plan: what each shard must run, and how the results become one.

mod counters;
mod defaults;
mod explain;
mod merge;
mod operands;
mod placements;
mod plan;
mod planner;
mod ranges;
mod receiver;
mod router;
mod statement;
mod unique;

pub use counters::forget_counters;
pub use placements::{
    Epoch, Freeze, OTHERS, Placed, Placements, Rule, TableLocks, name_in, order_of, record_name, shard_is_needed,
};
pub use plan::{
    Claims, Combine, Copy, Distribute, Finish, KeyCheck, Limited, Move, Order, Plan, Rivals, Sort, Target, nested,
};
pub use ranges::{Draft, KeyRange, Part, Selection};
pub use receiver::{Destination, Receiver};
pub use router::{Described, Router, agreed_key_types, holds, key_types_in};
pub use statement::{Given, UnderKey, Validity, check_transactional, validity_column};
pub use unique::{Claim, LookUp, UniqueIndex};

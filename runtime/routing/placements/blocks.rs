//! The values that this node has reserved from each counter, and not yet given out.

use super::table_locks::Epoch;
use crate::shards::{FRESH_FOR, Shards, is_lending};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::time::Instant;

/// When some shards were last asked about a counter. The answer holds until the schema changes or rows move, and for a few
/// seconds at most.
#[derive(Clone, Copy)]
pub struct Checked {
    pub at: Instant,
    basis: (u64, Epoch),
}

fn basis(shards: &Shards) -> (u64, Epoch) {
    (shards.iter().map(|shard| shard.catalog.generation()).sum(), Epoch::now())
}

impl Checked {
    pub fn now(shards: &Shards) -> Self {
        Self { at: Instant::now(), basis: basis(shards) }
    }

    pub fn holds(&self, shards: &Shards) -> bool {
        self.at.elapsed() < FRESH_FOR && self.basis == basis(shards) && !is_lending()
    }
}

/// Values are kept with the sign that makes them rise.
#[derive(Default)]
pub struct Block {
    pub next: i128,
    /// The first value that is not this node's.
    pub end: i128,
    pub stride: i128,
    pub runs_down: bool,
    /// The token of the log's record, when this node wrote that.
    pub token: Option<u64>,
    /// How many values it has given out since it was reserved.
    pub used: i128,
    /// The highest value that a client has given, which its transaction may not have committed yet.
    pub given: Option<i128>,
    /// When each table's stored values were last read.
    pub checked: HashMap<String, Checked>,
    /// For each database that draws values itself, the stride and the offset of its stripe.
    pub stripes: HashMap<String, (Checked, (usize, usize))>,
}

#[derive(Default)]
pub struct Blocks(Mutex<HashMap<String, Block>>);

impl Blocks {
    pub fn with<T>(&self, counter: &str, work: impl FnOnce(&mut Block) -> T) -> T {
        let mut all = self.0.lock();
        match all.get_mut(counter) {
            Some(block) => work(block),
            None => work(all.entry(counter.into()).or_default()),
        }
    }
}

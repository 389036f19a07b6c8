//! Rendezvous hashing: each shard scores the key, and the highest score takes it. Shard order
//! does not matter, and a new shard takes only the keys that it wins.

use kit::{KeyRange, Placement, Strategy, Value};
use xxhash_rust::xxh64::xxh64;

struct Hash {
    /// Each shard's id and the seed of its scores.
    shards: Vec<(String, u64)>,
}

impl Strategy for Hash {
    const FOLDS_TEXT: bool = true;

    fn new(placement: Placement) -> Result<Self, String> {
        kit::no_params(&placement)?;
        let seeded = |id: String| {
            let seed = xxh64(id.as_bytes(), 0);
            (id, seed)
        };
        Ok(Self { shards: placement.shards.into_iter().map(seeded).collect() })
    }

    fn route(&self, key: &[Value]) -> Result<Option<&str>, String> {
        let bytes = key.iter().map(kit::text::identity).collect::<Vec<_>>().join(&0);
        let winner = self.shards.iter().max_by_key(|(id, seed)| (xxh64(&bytes, *seed), id));
        Ok(winner.map(|(id, _)| id.as_str()))
    }

    fn narrow(&self, _: &KeyRange) -> Result<Vec<String>, String> {
        Ok(self.shards.iter().map(|(id, _)| id.clone()).collect())
    }
}

kit::export_strategy!(Hash);

//! Connects the rule to `wit/deps/shardwright.wit`.

mod strategy;

wit_bindgen::generate!({ path: "wit", generate_all });

use exports::shardwright::plugin::strategy::{Guest, Key, KeyRange, Placement, Traits};
use shardwright::plugin::log::{self, Level};
use shardwright::plugin::types::{Error, Value};
use std::sync::OnceLock;

static SHARDS: OnceLock<Vec<String>> = OnceLock::new();

fn shards() -> &'static [String] {
    SHARDS.get().expect("`configure` is called first")
}

struct Plugin;

impl Guest for Plugin {
    fn configure(placement: Placement) -> Result<Traits, Error> {
        // To take params, `cargo add serde_json`, and parse `placement.params`.
        let count = SHARDS.get_or_init(|| placement.shards).len();
        log::write(Level::Debug, &format!("routing over {count} shards"));
        Ok(Traits { folds_text: false })
    }

    fn route(keys: Vec<Key>) -> Result<Vec<Option<String>>, Error> {
        let route = |key: &Key| match strategy::shard_of(key, shards()) {
            Ok(shard) => Ok(shard.cloned()),
            Err(problem) => Err(Error::Permanent(problem.into())),
        };
        keys.iter().map(route).collect()
    }

    fn narrow(range: KeyRange) -> Result<Vec<String>, Error> {
        match [range.lower, range.upper].map(|bound| bound.map(|bound| bound.value)) {
            [Some(Value::Integer(lower)), Some(Value::Integer(upper))] => {
                Ok(strategy::shards_between(lower, upper, shards()))
            }
            _ => Ok(shards().to_vec()),
        }
    }
}

export!(Plugin);

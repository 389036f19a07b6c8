//! Connects the rule to `wit/deps/shardwright.wit`.

mod eras;
mod id;

wit_bindgen::generate!({ path: "wit", generate_all });

use eras::Eras;
use exports::shardwright::plugin::strategy::{Bound, Guest, Key, KeyRange, Placement, Traits};
use id::Id;
use shardwright::plugin::types::{Error, Value};
use std::sync::OnceLock;

static ERAS: OnceLock<Eras> = OnceLock::new();

fn eras() -> &'static Eras {
    ERAS.get().expect("`configure` is called first")
}

struct Plugin;

impl Guest for Plugin {
    fn configure(placement: Placement) -> Result<Traits, Error> {
        let eras = Eras::new(&placement.params, &placement.shards).map_err(Error::Permanent)?;
        ERAS.get_or_init(|| eras);
        Ok(Traits { folds_text: false })
    }

    fn route(keys: Vec<Key>) -> Result<Vec<Option<String>>, Error> {
        let route = |key: &Key| {
            let id = match key.as_slice() {
                [Value::Integer(number)] => Id::snowflake(*number, eras().epoch_ms),
                [Value::Uuid(text)] => Id::uuid_v7(text),
                [Value::Text(text)] => Id::ulid(text).or_else(|| Id::uuid_v7(text)),
                _ => return Err(Error::Permanent("the key must be one integer, UUID or text column".into())),
            };
            Ok(id.and_then(|id| eras().shard_of(id)).cloned())
        };
        keys.iter().map(route).collect()
    }

    fn narrow(range: KeyRange) -> Result<Vec<String>, Error> {
        let time = |bound: Option<Bound>| match bound?.value {
            Value::Integer(number) => Some(Id::snowflake(number.max(0), eras().epoch_ms)?.made_ms),
            _ => None,
        };
        Ok(eras().shards_between(time(range.lower).unwrap_or(i64::MIN), time(range.upper).unwrap_or(i64::MAX)))
    }
}

export!(Plugin);

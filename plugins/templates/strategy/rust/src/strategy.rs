//! The rule. Change `shard_of`, and keep `shards_between` in step with it.

use crate::Value;

const BLOCK: i64 = 1000;

/// `None` means that no shard takes the key.
pub fn shard_of<'a>(key: &[Value], shards: &'a [String]) -> Result<Option<&'a String>, &'a str> {
    let slot = match key {
        [Value::Integer(id)] => id.div_euclid(BLOCK),
        [Value::Text(text) | Value::Uuid(text)] => fnv1a(text).into(),
        _ => return Err("the key must be one integer, text or UUID column"),
    };
    Ok(Some(shard_at(slot, shards)))
}

/// Every shard that can hold a key from `lower` to `upper`. Leaving one out loses rows from results.
pub fn shards_between(lower: i64, upper: i64, shards: &[String]) -> Vec<String> {
    let blocks = (lower.div_euclid(BLOCK)..=upper.div_euclid(BLOCK)).take(shards.len());
    blocks.map(|slot| shard_at(slot, shards).clone()).collect()
}

fn shard_at(slot: i64, shards: &[String]) -> &String {
    &shards[slot.rem_euclid(shards.len() as i64) as usize]
}

/// The standard library's hashers may change between releases, which would strand rows.
fn fnv1a(text: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    text.bytes().fold(0x811c_9dc5, step)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shards() -> [String; 3] {
        ["a", "b", "c"].map(String::from)
    }

    fn route(value: Value) -> String {
        shard_of(&[value], &shards()).unwrap().unwrap().clone()
    }

    #[test]
    fn a_block_of_ids_stays_together() {
        let routed = [0, 999, 1000, 3000, -1].map(|id| route(Value::Integer(id)));
        assert_eq!(routed, ["a", "a", "b", "a", "c"]);
    }

    #[test]
    fn text_goes_by_its_hash() {
        assert_eq!(fnv1a("foobar"), 0xbf9c_f968);
        assert_eq!(route(Value::Text("foobar".into())), "b");
    }

    #[test]
    fn another_type_of_key_is_refused() {
        assert!(shard_of(&[Value::Boolean(true)], &shards()).is_err());
    }

    #[test]
    fn a_range_names_the_shards_of_its_blocks() {
        assert_eq!(shards_between(-1, 0, &shards()), ["c", "a"]);
        assert_eq!(shards_between(i64::MIN, i64::MAX, &shards()).len(), 3);
    }
}

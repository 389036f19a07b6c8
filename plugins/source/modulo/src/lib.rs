//! The key's non-negative remainder, as an index into the table's shards.

use kit::{Bound, KeyRange, Placement, Strategy, Value};

struct Modulo {
    shards: Vec<String>,
}

impl Modulo {
    fn shard(&self, key: i128) -> &str {
        &self.shards[key.rem_euclid(self.shards.len() as i128) as usize]
    }
}

impl Strategy for Modulo {
    fn new(placement: Placement) -> Result<Self, String> {
        kit::no_params(&placement)?;
        Ok(Self { shards: placement.shards })
    }

    fn route(&self, key: &[Value]) -> Result<Option<&str>, String> {
        match kit::single(key)? {
            Value::Integer(number) => Ok(Some(self.shard((*number).into()))),
            // Unsigned 64-bit keys can be too large for `integer`.
            Value::Decimal(text) => Ok(text.parse().ok().map(|number| self.shard(number))),
            _ => Err("modulo needs an integer key column".into()),
        }
    }

    fn narrow(&self, range: &KeyRange) -> Result<Vec<String>, String> {
        let closed = |bound: &Option<Bound>, inwards: i128| match bound {
            Some(Bound { value: Value::Integer(at), inclusive }) => {
                Some(i128::from(*at) + if *inclusive { 0 } else { inwards })
            }
            _ => None,
        };
        Ok(match (closed(&range.lower, 1), closed(&range.upper, -1)) {
            (Some(first), Some(last)) => {
                (first..=last).take(self.shards.len()).map(|key| self.shard(key).into()).collect()
            }
            _ => self.shards.clone(),
        })
    }
}

kit::export_strategy!(Modulo);

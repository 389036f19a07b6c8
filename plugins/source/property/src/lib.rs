//! A map from the key's value to its shard, ignoring case and accents.

use kit::{KeyRange, Placement, Strategy, Value, text};
use std::collections::BTreeMap;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    map: BTreeMap<String, String>,
    default: Option<String>,
}

struct Property {
    map: BTreeMap<Vec<u8>, String>,
    default: Option<String>,
}

impl Strategy for Property {
    const FOLDS_TEXT: bool = true;

    fn new(placement: Placement) -> Result<Self, String> {
        let params: Params = kit::params(&placement)?;
        params.map.values().chain(&params.default).try_for_each(|shard| kit::check_shard(&placement, shard))?;
        let mut map = BTreeMap::new();
        for (value, shard) in params.map {
            if let Some(other) = map.insert(text::fold(&value).into(), shard.clone())
                && other != shard
            {
                return Err(format!(
                    "`{value}` is mapped to both `{other}` and `{shard}`; case and accents are ignored"
                ));
            }
        }
        Ok(Self { map, default: params.default })
    }

    fn route(&self, key: &[Value]) -> Result<Option<&str>, String> {
        match kit::single(key)? {
            Value::Bytes(_) | Value::Date(_) | Value::Timestamp(_) => {
                Err("property needs a text, number, boolean or UUID key column".into())
            }
            value => Ok(self.map.get(&text::identity(value)).or(self.default.as_ref()).map(String::as_str)),
        }
    }

    fn narrow(&self, _: &KeyRange) -> Result<Vec<String>, String> {
        Ok(self.map.values().chain(&self.default).cloned().collect())
    }
}

kit::export_strategy!(Property);

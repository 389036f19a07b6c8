//! The rule: an id's time picks its era, and its other bits pick one of that era's shards.

use crate::id::Id;
use chrono::{NaiveDate, NaiveTime};
use serde::Deserialize;

/// The epoch of Twitter's Snowflake ids.
const DEFAULT_EPOCH_MS: i64 = 1_288_834_974_657;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    eras: Vec<Era>,
    epoch_ms: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Era {
    from: Option<String>,
    shards: Vec<String>,
}

pub struct Eras {
    pub epoch_ms: i64,
    /// Each era's first millisecond and its shards, in order of time.
    eras: Vec<(i64, Vec<String>)>,
}

/// SplitMix64's finaliser. A Snowflake's low bits are a counter that is mostly zero.
fn mix(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

fn midnight_ms(date: &str) -> Result<i64, String> {
    let date: NaiveDate = date.parse().map_err(|_| format!("`{date}` is not a date"))?;
    Ok(date.and_time(NaiveTime::MIN).and_utc().timestamp_millis())
}

impl Eras {
    pub fn new(params: &str, known: &[String]) -> Result<Self, String> {
        let params: Params = serde_json::from_str(params).map_err(|error| format!("bad params: {error}"))?;
        let mut eras = Vec::new();
        for Era { from, shards } in params.eras {
            if let Some(unknown) = shards.iter().find(|shard| !known.contains(shard)) {
                return Err(format!("`{unknown}` is not one of the table's shards"));
            }
            eras.push((from.as_deref().map_or(Ok(i64::MIN), midnight_ms)?, shards));
        }
        if eras.is_empty() || eras.iter().any(|(_, shards)| shards.is_empty()) {
            return Err("there must be an era, and each era must have a shard".into());
        }
        if !eras.is_sorted_by(|earlier, later| earlier.0 < later.0) {
            return Err("each era after the first needs a `from` that is later than the one before".into());
        }
        Ok(Self { epoch_ms: params.epoch_ms.unwrap_or(DEFAULT_EPOCH_MS), eras })
    }

    fn begun_by(&self, time_ms: i64) -> usize {
        self.eras.partition_point(|(from, _)| *from <= time_ms)
    }

    pub fn shard_of(&self, id: Id) -> Option<&String> {
        let (_, shards) = &self.eras[self.begun_by(id.made_ms).checked_sub(1)?];
        shards.get((mix(id.bits) % shards.len() as u64) as usize)
    }

    pub fn shards_between(&self, first_ms: i64, last_ms: i64) -> Vec<String> {
        let eras = self.eras.iter().take(self.begun_by(last_ms)).skip(self.begun_by(first_ms).saturating_sub(1));
        eras.flat_map(|(_, shards)| shards.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400_000;

    fn eras(list: &str) -> Result<Eras, String> {
        Eras::new(&format!(r#"{{"eras": [{list}]}}"#), &["a", "b", "c"].map(String::from))
    }

    fn two_eras() -> Eras {
        eras(r#"{"from": "1970-01-02", "shards": ["a"]}, {"from": "1970-01-03", "shards": ["b", "c"]}"#).unwrap()
    }

    #[test]
    fn an_id_goes_to_the_era_in_which_it_was_made() {
        let shard = |made_ms| two_eras().shard_of(Id { made_ms, bits: 0 }).cloned();
        assert_eq!(
            [DAY - 1, DAY, 2 * DAY - 1, 2 * DAY].map(shard),
            [None, Some("a"), Some("a"), Some("b")].map(|id| id.map(String::from))
        );
    }

    #[test]
    fn ids_whose_counter_is_zero_still_spread_evenly() {
        let eras = two_eras();
        let on_b = (0..1000).filter(|tick| eras.shard_of(Id { made_ms: 2 * DAY, bits: tick << 22 }).unwrap() == "b");
        assert!((450..550).contains(&on_b.count()));
    }

    #[test]
    fn a_span_of_time_names_the_shards_of_its_eras() {
        assert_eq!(two_eras().shards_between(0, 2 * DAY - 1), ["a"]);
        assert_eq!(two_eras().shards_between(2 * DAY - 1, 2 * DAY), ["a", "b", "c"]);
        assert_eq!(two_eras().shards_between(2 * DAY, i64::MAX), ["b", "c"]);
    }

    #[test]
    fn a_mistake_in_the_params_is_named() {
        for (list, cause) in [
            ("", "must be an era"),
            (r#"{"shards": ["z"]}"#, "`z`"),
            (r#"{"from": "soon", "shards": ["a"]}"#, "`soon`"),
            (r#"{"shards": ["a"]}, {"shards": ["b"]}"#, "later than"),
        ] {
            assert!(eras(list).err().unwrap().contains(cause), "{list}");
        }
    }
}

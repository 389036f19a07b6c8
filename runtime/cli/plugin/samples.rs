//! Keys to try a strategy with. They are the same on every run.

use crate::value::{Key, KeyKind, Param};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const USUAL_KEYS: usize = 10_000;
const MIXED_KEYS: usize = 500;
/// 2020-01-01 to 2030-01-01.
const USUAL_DAYS: std::ops::Range<i32> = 18_262..21_915;
const DAY_MICROS: i64 = 86_400_000_000;

pub fn random() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(1)
}

/// Keys such as a table might have: ids that count up, random UUIDs, recent times.
pub fn usual(kinds: &[KeyKind]) -> Vec<Vec<Key>> {
    let mut random = random();
    let mut value = |kind: &KeyKind, count: usize| match kind {
        KeyKind::Boolean => Key::Boolean(random.random()),
        KeyKind::Number => Key::Integer(count as i64),
        KeyKind::Text => Key::Text(format!("user{count}@example.com")),
        KeyKind::Bytes => Key::Bytes(random.random::<[u8; 16]>().into()),
        KeyKind::Uuid => Key::Uuid(uuid::Builder::from_random_bytes(random.random()).into_uuid().to_string()),
        KeyKind::Date => Key::Date(random.random_range(USUAL_DAYS)),
        KeyKind::Timestamp => {
            Key::Timestamp(i64::from(random.random_range(USUAL_DAYS)) * DAY_MICROS + random.random_range(0..DAY_MICROS))
        }
    };
    (1..=USUAL_KEYS).map(|count| kinds.iter().map(|kind| value(kind, count)).collect()).collect()
}

fn awkward_values(kind: KeyKind) -> Vec<Key> {
    let powers = (0..19).map(|power| 10_i64.pow(power)).chain([31, 32, 53].map(|power| 1 << power));
    let numbers = powers.flat_map(|at| [at - 1, at, at + 1]).chain((0..200).step_by(15)).flat_map(|at| [at, -at]);
    // From the year 1 to the year 9999.
    let days = [-719_162, -25_567, -1, 0, 1, 11_016, 24_855, 2_932_896];
    let texts =
        ["", " a", "A", "a", "Straße", "é", "e\u{301}", "東京", "🙂", "a'b\"c\\", "{}", "{a}b", "0", "007", "a\nb"];
    match kind {
        KeyKind::Boolean => [false, true].map(Key::Boolean).into(),
        KeyKind::Number => (numbers.chain([i64::MIN, i64::MAX]).map(Key::Integer))
            .chain(["0.5", "-12.5", "18446744073709551615"].map(|text| Key::Decimal(text.into())))
            .collect(),
        KeyKind::Text => texts.map(String::from).into_iter().chain(["x".repeat(1000)]).map(Key::Text).collect(),
        KeyKind::Bytes => [vec![], vec![0], vec![0xff; 1000]].map(Key::Bytes).into(),
        KeyKind::Uuid => [uuid::Uuid::nil(), uuid::Uuid::max()].map(|uuid| Key::Uuid(uuid.to_string())).into(),
        KeyKind::Date => days.map(Key::Date).into(),
        KeyKind::Timestamp => days
            .iter()
            .flat_map(|day| [0, DAY_MICROS - 1].map(|time| Key::Timestamp(i64::from(*day) * DAY_MICROS + time)))
            .collect(),
    }
}

/// Keys that authors forget: negative, extreme, empty and not in English. `like` is a usual key.
pub fn awkward(kinds: &[KeyKind], like: &[Key]) -> Vec<Vec<Key>> {
    let values: Vec<_> = kinds.iter().map(|kind| awkward_values(*kind)).collect();
    let mut keys = Vec::new();
    for (column, values) in values.iter().enumerate() {
        keys.extend(
            values.iter().map(|value| [&like[..column], std::slice::from_ref(value), &like[column + 1..]].concat()),
        );
    }
    if kinds.len() > 1 {
        let mut random = random();
        let mut mixed = || values.iter().map(|values| values[random.random_range(0..values.len())].clone()).collect();
        keys.extend((0..MIXED_KEYS).map(|_| mixed()));
    }
    keys
}

/// Whether a value plainly is of a kind. Anything can be text.
pub fn looks_like(kind: KeyKind, value: &Param) -> bool {
    match (kind, value) {
        (KeyKind::Text, _) | (KeyKind::Number, Param::Number(_)) | (KeyKind::Boolean, Param::Bool(_)) => true,
        (KeyKind::Uuid, Param::Text(text)) => text.contains('-') && kind.key(value).is_ok(),
        (KeyKind::Date, Param::Text(text)) => text.len() == "2026-01-31".len() && kind.key(value).is_ok(),
        (KeyKind::Timestamp, Param::Text(_)) => kind.key(value).is_ok(),
        _ => false,
    }
}

/// The narrowest kind that at least half of a column's values look like.
pub fn kind_of<'a>(values: impl ExactSizeIterator<Item = &'a Param> + Clone) -> KeyKind {
    let kinds = [KeyKind::Timestamp, KeyKind::Date, KeyKind::Uuid, KeyKind::Boolean, KeyKind::Number];
    let counts = kinds.map(|kind| (kind, values.clone().filter(|value| looks_like(kind, value)).count()));
    let best =
        counts.into_iter().max_by_key(|(_, count)| *count).filter(|(_, count)| *count > 0 && 2 * count >= values.len());
    best.map_or(KeyKind::Text, |(kind, _)| kind)
}

/// The values of a key, or its types: one by itself, and several in brackets.
pub fn show(parts: &[impl ToString]) -> String {
    let list = parts.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if parts.len() == 1 { list } else { format!("({list})") }
}

//! Damages valid input at random, for the fuzz tests of the library and of the binary. Run N always takes the same course.

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};

/// `FUZZ_FACTOR` multiplies it.
pub fn runs(usual: u64) -> u64 {
    usual * std::env::var("FUZZ_FACTOR").map_or(1, |factor| factor.parse().unwrap())
}

fn awkward(random: &mut StdRng) -> Value {
    let values = [
        json!(null),
        json!(true),
        json!(0),
        json!(-1),
        json!(0.5),
        json!(1e308),
        json!(u32::MAX),
        json!(i64::MIN),
        json!(i64::MAX),
        json!(u64::MAX),
        json!(""),
        json!("\0"),
        json!("é😀/../'\"`\\$1?;--"),
        json!("é".repeat(300)),
        json!("0000-00-00T24:00:60+23:59"),
        json!("+262142-12-31T23:59:59Z"),
        json!("1e999999999"),
        json!([]),
        json!([[[]]]),
        json!({}),
        json!({"$ref": "steps.step1.18446744073709551616"}),
    ];
    values.choose(random).unwrap().clone()
}

fn pointers(value: &Value, at: String, all: &mut Vec<String>) {
    match value {
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, item)| pointers(item, format!("{at}/{index}"), all))
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(name, field)| pointers(field, format!("{at}/{}", name.replace('/', "~1")), all))
        }
        _ => {}
    }
    all.push(at);
}

fn mutate_json(random: &mut StdRng, whole: &mut Value) {
    let mut all = Vec::new();
    pointers(whole, String::new(), &mut all);
    let other = whole.pointer(all.choose(random).unwrap()).cloned().unwrap_or_default();
    let Some(part) = whole.pointer_mut(all.choose(random).unwrap()) else { return };
    match (random.random_range(0..4), part) {
        (0, part) => *part = other,
        (1, Value::Array(items)) => items.extend(items.clone()),
        (1, Value::Object(fields)) => {
            drop(fields.keys().choose(random).cloned().map(|name| fields.shift_remove(&name)))
        }
        (1 | 2, Value::String(text)) => *text = String::from_utf8_lossy(&mutate_bytes(random, text.as_bytes())).into(),
        (_, part) => *part = awkward(random),
    }
}

pub fn mutate_bytes(random: &mut StdRng, valid: &[u8]) -> Vec<u8> {
    let (mut bytes, start) = (valid.to_vec(), random.random_range(0..=valid.len()));
    let piece = start..valid.len().min(start + random.random_range(1..9));
    match random.random_range(0..5) {
        0 => bytes.truncate(start),
        1 => drop(bytes.drain(piece)),
        2 => drop(bytes.splice(start..start, valid[piece].repeat(random.random_range(1..200)))),
        3 => bytes[piece].fill(0xff),
        _ => bytes.insert(start, random.random()),
    }
    bytes
}

/// JSON mostly stays JSON, so that it gets past the parser.
pub fn mutate(random: &mut StdRng, valid: &[u8]) -> Vec<u8> {
    match serde_json::from_slice(valid) {
        Ok(mut json) if random.random_bool(0.85) => {
            (0..random.random_range(1..3)).for_each(|_| mutate_json(random, &mut json));
            json.to_string().into_bytes()
        }
        _ => mutate_bytes(random, valid),
    }
}

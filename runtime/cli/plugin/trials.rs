//! The properties that a strategy must have for rows to stay found. Each trial gives what it tried,
//! or a counterexample.

use super::samples::{self, show};
use super::subject::Subject;
use crate::ids::{self, ShardId};
use crate::plugins::{Fault, Strategy};
use crate::value::{Key, KeyKind};
use anyhow::{Context, bail, ensure};
use bigdecimal::BigDecimal;
use rand::RngExt;
use std::fmt;
use std::ops::{Bound, RangeBounds};

const BATCH: usize = 1000;
/// The most keys that are tried one at a time, and that ranges are checked against.
const FEW: usize = 2000;
const MAX_BORDERS: usize = 20;
const RANGES: usize = 200;

#[derive(Clone, PartialEq)]
pub enum Answer {
    Shard(ShardId),
    NoShard,
    Refused(String),
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shard(shard) => write!(f, "`{shard}`"),
            Self::NoShard => f.write_str("no shard"),
            Self::Refused(_) => f.write_str("an error"),
        }
    }
}

/// A key with its answer.
pub type Routed = (Vec<Key>, Answer);

fn answer(shard: Option<ShardId>) -> Answer {
    shard.map_or(Answer::NoShard, Answer::Shard)
}

pub async fn route_one(strategy: &Strategy, key: &[Key]) -> anyhow::Result<Answer> {
    match strategy.route(vec![key.into()]).await {
        Ok(mut shards) => Ok(answer(shards.pop().flatten())),
        Err(Fault::Refused(error)) => Ok(Answer::Refused(error.message)),
        Err(Fault::Broke(error)) => bail!("on the key {}: {error}", show(key)),
    }
}

/// Routes in batches, and looks for the key to blame when one fails.
pub async fn route_all(strategy: &Strategy, keys: &[Vec<Key>]) -> anyhow::Result<Vec<Routed>> {
    let mut answers = Vec::new();
    for batch in keys.chunks(BATCH) {
        let fault = match strategy.route(batch.into()).await {
            Ok(shards) => {
                answers.extend(shards.into_iter().map(answer));
                continue;
            }
            Err(fault) => fault,
        };
        let before = answers.len();
        for key in batch {
            answers.push(route_one(strategy, key).await?);
        }
        let is_explained = answers[before..].iter().any(|answer| matches!(answer, Answer::Refused(_)));
        ensure!(is_explained && matches!(fault, Fault::Refused(_)), "on {} keys at once: {fault}", batch.len());
    }
    Ok(keys.iter().cloned().zip(answers).collect())
}

/// Some of the items, from all over the list.
fn few<T>(items: &[T], count: usize) -> impl Iterator<Item = &T> {
    items.iter().step_by(items.len().div_ceil(count).max(1))
}

fn agree((key, first): &Routed, again: &Answer, when: &str) -> anyhow::Result<()> {
    let both_refused = matches!((first, again), (Answer::Refused(_), Answer::Refused(_)));
    ensure!(first == again || both_refused, "the key {} got {first}, and {again} {when}", show(key));
    Ok(())
}

pub async fn determinism(subject: &Subject, strategy: &Strategy, routed: &[Routed]) -> anyhow::Result<String> {
    let reversed: Vec<_> = routed.iter().rev().map(|(key, _)| key.clone()).collect();
    for (first, (_, again)) in routed.iter().rev().zip(route_all(&subject.start().await?, &reversed).await?) {
        agree(first, &again, "from a new instance, in another order")?;
    }
    for first in few(routed, FEW) {
        agree(first, &route_one(strategy, &first.0).await?, "when asked again by itself")?;
    }
    Ok("the same in reverse on a new instance, and one key at a time".into())
}

pub async fn folding(strategy: &Strategy, routed: &[Routed]) -> anyhow::Result<String> {
    let spellings: [fn(&str) -> String; 3] =
        [str::to_ascii_uppercase, str::to_ascii_lowercase, |text| text.replace('e', "é").replace('A', "Ä")];
    for first in few(routed, FEW).filter(|(_, answer)| matches!(answer, Answer::Shard(_))) {
        for respell in spellings {
            let respelt =
                |value: &Key| if let Key::Text(text) = value { Key::Text(respell(text)) } else { value.clone() };
            let other: Vec<_> = first.0.iter().map(respelt).collect();
            let when = format!("as {}, though `folds-text` is set", show(&other));
            agree(first, &route_one(strategy, &other).await?, &when)?;
        }
    }
    Ok("case and accents change no answer".into())
}

/// A value's place in the order of its kind, if that is the same on every engine.
fn rank(value: &Key) -> Option<BigDecimal> {
    match value {
        Key::Integer(number) | Key::Timestamp(number) => Some((*number).into()),
        Key::Date(days) => Some((*days).into()),
        Key::Decimal(text) => text.parse().ok(),
        _ => None,
    }
}

/// The key whose first value is halfway to `other`'s, unless the two are neighbours.
fn halfway(key: &[Key], other: &[Key]) -> Option<Vec<Key>> {
    let middle = match (&key[0], &other[0]) {
        (Key::Integer(low), Key::Integer(high)) => Key::Integer(low.midpoint(*high)),
        (Key::Timestamp(low), Key::Timestamp(high)) => Key::Timestamp(low.midpoint(*high)),
        (Key::Date(low), Key::Date(high)) => Key::Date(low.midpoint(*high)),
        _ => return None,
    };
    (middle != key[0] && middle != other[0]).then(|| [&[middle], &key[1..]].concat())
}

/// Finds neighbouring keys on different shards, since a bound that is off by one shows only there.
async fn borders(strategy: &Strategy, sorted: &[Routed]) -> anyhow::Result<Vec<[Routed; 2]>> {
    let changes: Vec<_> = sorted.windows(2).filter(|pair| pair[0].1 != pair[1].1).collect();
    let mut borders = Vec::new();
    for pair in few(&changes, MAX_BORDERS) {
        let mut border = [pair[0].clone(), pair[1].clone()];
        while let Some(middle) = halfway(&border[0].0, &border[1].0) {
            let answer = route_one(strategy, &middle).await?;
            let side = usize::from(answer != border[0].1);
            border[side] = (middle, answer);
        }
        borders.push(border);
    }
    Ok(borders)
}

type Range = (Bound<Key>, Bound<Key>);

fn show_range((lower, upper): &Range) -> String {
    let side = |bound: &Bound<Key>, sign| match bound {
        Bound::Included(value) => Some(format!("key {sign}= {value}")),
        Bound::Excluded(value) => Some(format!("key {sign} {value}")),
        Bound::Unbounded => None,
    };
    Vec::from_iter(side(lower, '>').into_iter().chain(side(upper, '<'))).join(" AND ")
}

/// Every way to bound a range by two values.
fn ranges_between(low: &Key, high: &Key) -> Vec<Range> {
    let bounds = |value: &Key| [Bound::Included(value.clone()), Bound::Excluded(value.clone()), Bound::Unbounded];
    let all = bounds(low).into_iter().flat_map(|lower| bounds(high).map(|upper| (lower.clone(), upper)));
    all.filter(|range| *range != (Bound::Unbounded, Bound::Unbounded)).collect()
}

async fn ordered_ranges(strategy: &Strategy, routed: &mut Vec<Routed>) -> anyhow::Result<Vec<Range>> {
    routed.sort_by_cached_key(|(key, _)| rank(&key[0]));
    let mut ranges = Vec::new();
    let mut random = samples::random();
    for _ in 0..RANGES {
        // Short ranges are the ones that narrow.
        let (low, reach) = (random.random_range(0..routed.len()), 1 << random.random_range(0..10));
        let high = (low + random.random_range(0..reach)).min(routed.len() - 1);
        let mut ways = ranges_between(&routed[low].0[0], &routed[high].0[0]);
        ranges.push(ways.swap_remove(random.random_range(0..ways.len())));
    }
    for [below, above] in borders(strategy, routed).await? {
        let (low, high) = (&below.0[0], &above.0[0]);
        ranges.extend(
            [(low, low), (low, high), (high, high)].into_iter().flat_map(|(low, high)| ranges_between(low, high)),
        );
        // A query may bound an integer column by a fraction.
        if let Key::Integer(whole @ 0..) = low {
            let between = Key::Decimal(format!("{whole}.5"));
            ranges.extend(ranges_between(low, &between).into_iter().chain(ranges_between(&between, high)));
        }
        routed.extend([below, above]);
    }
    Ok(ranges)
}

/// `awkward` keys are all used, and of the `usual` ones only some.
pub async fn narrowing(
    subject: &Subject,
    strategy: &Strategy,
    kinds: &[KeyKind],
    (usual, awkward): (&[Routed], &[Routed]),
) -> anyhow::Result<String> {
    let mut routed: Vec<_> = few(usual, FEW).chain(awkward).cloned().collect();
    let point = |(key, _): &Routed| (Bound::Included(key[0].clone()), Bound::Included(key[0].clone()));
    let mut ranges: Vec<_> = few(usual, RANGES).chain(few(awkward, RANGES)).map(point).collect();
    if kinds[0].is_ordered() {
        ranges.extend(ordered_ranges(strategy, &mut routed).await?);
    }
    let ranked: Vec<_> = routed.iter().map(|(key, answer)| (rank(&key[0]), key, answer)).collect();
    let mut narrowed = 0;
    for range in &ranges {
        let named = strategy.narrow(range.0.as_ref(), range.1.as_ref()).await;
        let named = named.with_context(|| format!("for {} (naming every shard is always right)", show_range(range)))?;
        narrowed += usize::from(named.len() < subject.shards.len());
        let ranks = (range.0.as_ref().map(rank), range.1.as_ref().map(rank));
        for (rank, key, answer) in &ranked {
            if let Answer::Shard(shard) = answer
                && !named.contains(shard)
                && if rank.is_some() { ranks.contains(rank) } else { range.0.as_ref() == Bound::Included(&key[0]) }
            {
                let named = if named.is_empty() { "no shard".into() } else { ids::list(&named) };
                bail!("for {} it names {named}, but it routes {} to `{shard}`", show_range(range), show(key));
            }
        }
    }
    Ok(format!("{} ranges agree with routing; {narrowed} of them need only some shards", ranges.len()))
}

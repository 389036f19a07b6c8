//! A set of positions, kept as runs.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Stored as a list of `[first, last]` pairs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Spans(BTreeMap<u64, u64>);

impl Spans {
    /// Gives the positions from 1 through `last`.
    pub fn through(last: u64) -> Self {
        vec![(1, last)].into()
    }

    pub fn add(&mut self, mut first: u64, mut last: u64) {
        if first > last {
            return;
        }
        while let Some((&start, &end)) = self.0.range(..=last + 1).next_back().filter(|(_, end)| **end + 1 >= first) {
            self.0.remove(&start);
            (first, last) = (first.min(start), last.max(end));
        }
        self.0.insert(first, last);
    }

    pub fn extend(&mut self, other: &Self) {
        other.0.iter().for_each(|(first, last)| self.add(*first, *last));
    }

    pub fn contains(&self, position: u64) -> bool {
        self.0.range(..=position).next_back().is_some_and(|(_, last)| *last >= position)
    }

    /// The furthest position to which the set reaches from `position` on, without a gap.
    pub fn reach(&self, position: u64) -> u64 {
        self.0.range(..=position + 1).next_back().map_or(position, |(_, last)| position.max(*last))
    }

    pub fn first(&self) -> u64 {
        self.0.keys().next().copied().unwrap_or_default()
    }

    pub fn last(&self) -> u64 {
        self.0.values().next_back().copied().unwrap_or_default()
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|(first, last)| last - first + 1).sum()
    }
}

impl From<Vec<(u64, u64)>> for Spans {
    fn from(runs: Vec<(u64, u64)>) -> Self {
        let mut spans = Self::default();
        runs.into_iter().for_each(|(first, last)| spans.add(first, last));
        spans
    }
}

impl From<Spans> for Vec<(u64, u64)> {
    fn from(spans: Spans) -> Self {
        spans.0.into_iter().collect()
    }
}

impl FromIterator<u64> for Spans {
    fn from_iter<I: IntoIterator<Item = u64>>(positions: I) -> Self {
        Vec::from_iter(positions.into_iter().map(|position| (position, position))).into()
    }
}

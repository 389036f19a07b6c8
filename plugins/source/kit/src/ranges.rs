//! Half-open ranges with a default shard, for `range` and `date-range`.

use crate::{Placement, check_shard};
use serde::{Deserialize, de::DeserializeOwned};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params<B> {
    ranges: Vec<Range<B>>,
    default: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Range<B> {
    shard: String,
    from: Option<B>,
    to: Option<B>,
}

/// The whole key space, cut into consecutive pieces. The first has no start.
pub struct Ranges<P> {
    pieces: Vec<(Option<P>, Option<String>)>,
}

impl<P: Ord + Clone> Ranges<P> {
    pub fn new<B: DeserializeOwned>(
        placement: &Placement,
        point: impl Fn(B) -> Result<P, String>,
    ) -> Result<Self, String> {
        let Params { ranges, default } = crate::params::<Params<B>>(placement)?;
        default.iter().try_for_each(|shard| check_shard(placement, shard))?;
        let mut sorted = Vec::new();
        for Range { shard, from, to } in ranges {
            check_shard(placement, &shard)?;
            let (from, to) = (from.map(&point).transpose()?, to.map(&point).transpose()?);
            if to.is_some() && from >= to {
                return Err(format!("the range of shard `{shard}` is empty: `from` must be below `to`"));
            }
            sorted.push(Range { shard, from, to });
        }
        if sorted.is_empty() {
            return Err("`ranges` is empty".into());
        }
        sorted.sort_by(|a, b| a.from.cmp(&b.from));
        for (a, b) in sorted.iter().zip(sorted.iter().skip(1)) {
            if a.to.is_none() || a.to > b.from {
                return Err(format!("the ranges of shards `{}` and `{}` overlap", a.shard, b.shard));
            }
        }

        let mut pieces = vec![(None, default.clone())];
        for Range { shard, from, to } in sorted {
            pieces.pop_if(|(start, _)| *start == from);
            pieces.push((from, Some(shard)));
            if to.is_some() {
                pieces.push((to, default.clone()));
            }
        }
        Ok(Self { pieces })
    }

    pub fn route(&self, point: &P) -> Option<&str> {
        self.pieces[self.piece(point, true)].1.as_deref()
    }

    /// `upper` carries whether it is inclusive. Taking `lower` as inclusive is always safe.
    pub fn narrow(&self, lower: Option<P>, upper: Option<(P, bool)>) -> Vec<String> {
        let first = lower.map_or(0, |point| self.piece(&point, true));
        let last = upper.map_or(self.pieces.len() - 1, |(point, inclusive)| self.piece(&point, inclusive));
        let touched = self.pieces.get(first..=last).unwrap_or_default();
        touched.iter().filter_map(|(_, shard)| shard.clone()).collect()
    }

    /// The piece that holds `point`, or, if not `inclusive`, the keys just below it.
    fn piece(&self, point: &P, inclusive: bool) -> usize {
        let begun = |start: &P| start < point || (inclusive && start == point);
        self.pieces.partition_point(|(start, _)| start.as_ref().is_none_or(begun)) - 1
    }
}

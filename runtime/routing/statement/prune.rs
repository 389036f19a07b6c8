//! The shards that can hold the rows which pass a filter.

use crate::error::Result;
use crate::ids::ShardId;
use crate::log::KeyType;
use crate::routing::operands::{Reading, read_key};
use crate::routing::placements::{Placed, Rule};
use crate::sql::{Comparison, Filter, Operand};
use crate::value::{Key, Param};
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The limit on the size of the keys made for one table of one statement. One parameter can occur in many keys.
pub const MAX_KEY_BYTES: usize = 32 << 20;

/// The most values of a key's first column that are narrowed, since each takes a call.
const MAX_PREFIXES: usize = 100;

struct Pruner<'a> {
    columns: &'a [String],
    types: &'a [KeyType],
    strategy: &'a Rule,
    params: &'a [Param],
    /// The bytes of the keys made so far.
    spent: AtomicUsize,
}

/// The shards that a filter can reach. `None` means every shard.
type Reach = Option<BTreeSet<ShardId>>;

/// `columns` are the names by which the filter knows the key's columns.
pub async fn shards_for(
    table: &Placed,
    columns: &[String],
    filter: &Filter,
    params: &[Param],
) -> Result<BTreeSet<ShardId>> {
    let reach = match (table.key_types(), &table.rule) {
        (Some(types), Some(strategy)) => {
            Pruner { columns, types: &types, strategy, params, spent: 0.into() }.reach(filter).await?
        }
        _ => None,
    };
    Ok(reach.unwrap_or_else(|| table.layout.shards().iter().cloned().collect()))
}

impl Pruner<'_> {
    /// Says whether keys of this size still fit the limit. Beyond it, the statement simply goes to every shard.
    fn affords(&self, bytes: usize) -> bool {
        let bytes = bytes.min(MAX_KEY_BYTES + 1);
        self.spent.fetch_add(bytes, Ordering::Relaxed) + bytes <= MAX_KEY_BYTES
    }

    /// Reads an operand as a key. An invalid literal is left for the database to judge, but an invalid parameter is the
    /// client's error.
    fn read(&self, column: usize, operand: &Operand) -> Result<Reading> {
        match read_key(operand, self.params, self.types[column].kind) {
            Err(_) if operand.is_literal() => Ok(Reading::Unclear),
            reading => reading.map_err(|error| error.context(format!("the shard key `{}`", self.columns[column]))),
        }
    }

    /// The values that a filter leaves to one of the key's columns, or `None` if they cannot be listed.
    fn values(&self, column: usize, filter: &Filter) -> Result<Option<Vec<Key>>> {
        let key_type @ KeyType { kind, .. } = self.types[column];
        // 'a' would also match 'A', which this strategy may have put elsewhere.
        if !self.strategy.keeps_together(key_type) || !self.affords(0) {
            return Ok(None);
        }
        let each = |parts: &[Filter]| parts.iter().map(|part| self.values(column, part)).collect::<Result<Vec<_>>>();
        Ok(match filter {
            Filter::Column(name, Comparison::In(operands)) if *name == self.columns[column] => {
                let mut keys = Vec::new();
                for operand in operands {
                    match self.read(column, operand)? {
                        Reading::Key(key) if key_type.covers(&key) && self.affords(key.size()) => keys.push(key),
                        Reading::Null => {}
                        Reading::Key(_) | Reading::Unclear => return Ok(None),
                    }
                }
                Some(keys)
            }
            Filter::Column(name, Comparison::InArray(index)) if *name == self.columns[column] => {
                let read =
                    |one: &Param| kind.key(one).ok().filter(|key| self.affords(key.as_ref().map_or(1, Key::size)));
                let elements = self.params.get(*index).and_then(Param::elements);
                let keys = elements.and_then(|all| all.iter().map(read).collect::<Option<Vec<_>>>());
                let keys = keys.map(|keys| Vec::from_iter(keys.into_iter().flatten()));
                keys.filter(|keys| keys.iter().all(|key| key_type.covers(key)))
            }
            Filter::And(parts) => each(parts)?.into_iter().flatten().min_by_key(Vec::len),
            Filter::Or(parts) => each(parts)?.into_iter().collect::<Option<Vec<_>>>().map(|lists| lists.concat()),
            Filter::Any | Filter::Column(..) => None,
        })
    }

    /// Every key that a filter can match, if it lists values for all the key's columns.
    fn keys(&self, filter: &Filter) -> Result<Option<Vec<Vec<Key>>>> {
        let Some(first) = self.values(0, filter)? else { return Ok(None) };
        let mut keys: Vec<_> = first.into_iter().map(|value| vec![value]).collect();
        for column in 1..self.columns.len() {
            let Some(values) = self.values(column, filter)? else { return Ok(None) };
            let (so_far, more): (usize, usize) =
                (keys.iter().flatten().map(Key::size).sum(), values.iter().map(Key::size).sum());
            if !self.affords(so_far.saturating_mul(values.len()).saturating_add(more.saturating_mul(keys.len()))) {
                return Ok(None);
            }
            let longer =
                |key: &Vec<Key>| Vec::from_iter(values.iter().map(|value| [key, std::slice::from_ref(value)].concat()));
            keys = keys.iter().flat_map(longer).collect();
        }
        Ok(Some(keys))
    }

    async fn route(&self, keys: Vec<Vec<Key>>) -> Result<Reach> {
        Ok(Some(self.strategy.find(keys).await?.into_iter().flatten().collect()))
    }

    async fn reach(&self, filter: &Filter) -> Result<Reach> {
        match filter {
            Filter::Any => Ok(None),
            Filter::Column(column, _) if *column != self.columns[0] => Ok(None),
            Filter::Or(parts) => {
                let mut union = BTreeSet::new();
                for part in parts {
                    let Some(shards) = Box::pin(self.reach(part)).await? else { return Ok(None) };
                    union.extend(shards);
                }
                Ok(Some(union))
            }
            Filter::And(parts) if self.columns.len() == 1 => Box::pin(self.all_of(parts)).await,
            Filter::Column(_, Comparison::Above(..) | Comparison::Below(..)) => {
                Box::pin(self.all_of(std::slice::from_ref(filter))).await
            }
            _ => match (self.keys(filter)?, filter) {
                (Some(keys), _) => self.route(keys).await,
                (None, Filter::And(parts)) => Box::pin(self.all_of(parts)).await,
                (None, _) => Box::pin(self.by_first_column(filter)).await,
            },
        }
    }

    async fn by_first_column(&self, filter: &Filter) -> Result<Reach> {
        let Some(values) = self.values(0, filter)?.filter(|values| values.len() <= MAX_PREFIXES) else {
            return Ok(None);
        };
        let mut union = BTreeSet::new();
        for value in &values {
            union.extend(self.strategy.narrow(Bound::Included(value), Bound::Included(value)).await?);
        }
        Ok(Some(union))
    }

    async fn all_of(&self, parts: &[Filter]) -> Result<Reach> {
        let (mut lowers, mut uppers, mut reaches) = (Vec::new(), Vec::new(), Vec::new());
        for part in parts {
            let (bounds, operand, inclusive) = match part {
                Filter::Column(column, Comparison::Above(at, inclusive)) if *column == self.columns[0] => {
                    (&mut lowers, at, inclusive)
                }
                Filter::Column(column, Comparison::Below(at, inclusive)) if *column == self.columns[0] => {
                    (&mut uppers, at, inclusive)
                }
                other => {
                    reaches.extend(self.reach(other).await?);
                    continue;
                }
            };
            if self.types[0].kind.is_ordered()
                && let Reading::Key(key) = self.read(0, operand)?
            {
                bounds.push(if *inclusive { Bound::Included(key) } else { Bound::Excluded(key) });
            }
        }
        // Any pairing of bounds is correct. In the usual case, one lower and one upper bound make one range.
        while !(lowers.is_empty() && uppers.is_empty()) {
            let (lower, upper) = (lowers.pop().unwrap_or(Bound::Unbounded), uppers.pop().unwrap_or(Bound::Unbounded));
            reaches.push(self.strategy.narrow(lower.as_ref(), upper.as_ref()).await?);
        }
        Ok(reaches.into_iter().reduce(|all, shards| &all & &shards))
    }
}

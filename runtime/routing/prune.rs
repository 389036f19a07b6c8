//! The shards that can hold the rows which pass a filter.

use super::Placed;
use crate::error::Result;
use crate::ids::ShardId;
use crate::plugins::Strategy;
use crate::sql::{Comparison, Filter, Operand};
use crate::value::{ColumnType, Key, KeyKind, Param};
use std::collections::BTreeSet;
use std::ops::Bound;

pub enum Reading {
    Key(Key),
    Null,
    /// Engines differ on what it means for this kind of key.
    Unclear,
}

/// What key an operand stands for.
pub fn read_key(operand: &Operand, params: &[Param], kind: KeyKind) -> Result<Reading> {
    let value = operand.value(params);
    let clear_literal = match (kind, value) {
        (_, Param::Null) => true,
        // MySQL compares text with a number as numbers, so that '07' = 7.
        (KeyKind::Text, Param::Number(_)) | (KeyKind::Boolean, Param::Text(_)) | (KeyKind::Bytes, _) => false,
        _ => true,
    };
    let keeps_value = |cast: ColumnType| {
        let same_kind = KeyKind::of(cast) == Some(kind) || (cast == ColumnType::Date && kind == KeyKind::Timestamp);
        same_kind && cast.coerce(value).is_ok()
    };
    if (operand.is_literal() && !clear_literal) || !operand.cast.is_none_or(keeps_value) {
        return Ok(Reading::Unclear);
    }
    Ok(kind.key(value)?.map_or(Reading::Null, Reading::Key))
}

struct Pruner<'a> {
    column: &'a str,
    kind: KeyKind,
    strategy: &'a Strategy,
    params: &'a [Param],
}

/// `None` is every shard.
type Reach = Option<BTreeSet<ShardId>>;

pub async fn shards_for(table: &Placed, filter: &Filter, params: &[Param]) -> Result<BTreeSet<ShardId>> {
    let reach = match (table.key(), table.key_type(), &table.strategy) {
        // 'a' would also match 'A', which this strategy may have put elsewhere.
        (_, Some(key), Some(strategy)) if key.kind == KeyKind::Text && key.case_blind && !strategy.folds_text() => None,
        (Some(column), Some(key), Some(strategy)) => {
            Pruner { column, kind: key.kind, strategy, params }.reach(filter).await?
        }
        _ => None,
    };
    Ok(reach.unwrap_or_else(|| table.layout.shards().iter().cloned().collect()))
}

impl Pruner<'_> {
    /// A literal that is no key is the database's to judge. Such a parameter is the client's mistake.
    fn read(&self, operand: &Operand) -> Result<Reading> {
        match read_key(operand, self.params, self.kind) {
            Err(_) if operand.is_literal() => Ok(Reading::Unclear),
            reading => reading.map_err(|error| error.context(format!("the shard key `{}`", self.column))),
        }
    }

    async fn route(&self, keys: &[Key]) -> Result<Reach> {
        Ok(Some(self.strategy.route(keys).await?.into_iter().flatten().collect()))
    }

    async fn reach(&self, filter: &Filter) -> Result<Reach> {
        match filter {
            Filter::Column(column, Comparison::In(operands)) if column == self.column => {
                let mut keys = Vec::new();
                for operand in operands {
                    match self.read(operand)? {
                        Reading::Key(key) => keys.push(key),
                        Reading::Null => {}
                        Reading::Unclear => return Ok(None),
                    }
                }
                self.route(&keys).await
            }
            Filter::Column(column, Comparison::InArray(index)) if column == self.column => {
                let elements = self.params.get(*index).and_then(Param::elements);
                let keys =
                    elements.and_then(|all| all.iter().map(|one| self.kind.key(one).ok()).collect::<Option<Vec<_>>>());
                let Some(keys) = keys else { return Ok(None) };
                self.route(&keys.into_iter().flatten().collect::<Vec<_>>()).await
            }
            Filter::Column(column, _) if column == self.column => {
                Box::pin(self.all_of(std::slice::from_ref(filter))).await
            }
            Filter::And(parts) => Box::pin(self.all_of(parts)).await,
            Filter::Or(parts) => {
                let mut union = BTreeSet::new();
                for part in parts {
                    let Some(shards) = Box::pin(self.reach(part)).await? else { return Ok(None) };
                    union.extend(shards);
                }
                Ok(Some(union))
            }
            Filter::Any | Filter::Column(..) => Ok(None),
        }
    }

    async fn all_of(&self, parts: &[Filter]) -> Result<Reach> {
        let (mut lowers, mut uppers, mut reaches) = (Vec::new(), Vec::new(), Vec::new());
        for part in parts {
            let (bounds, operand, inclusive) = match part {
                Filter::Column(column, Comparison::Above(at, inclusive)) if column == self.column => {
                    (&mut lowers, at, inclusive)
                }
                Filter::Column(column, Comparison::Below(at, inclusive)) if column == self.column => {
                    (&mut uppers, at, inclusive)
                }
                other => {
                    reaches.extend(self.reach(other).await?);
                    continue;
                }
            };
            if self.kind.is_ordered()
                && let Reading::Key(key) = self.read(operand)?
            {
                bounds.push(if *inclusive { Bound::Included(key) } else { Bound::Excluded(key) });
            }
        }
        // Any pairing is right. The usual one lower and one upper bound make one range.
        while !(lowers.is_empty() && uppers.is_empty()) {
            let (lower, upper) = (lowers.pop().unwrap_or(Bound::Unbounded), uppers.pop().unwrap_or(Bound::Unbounded));
            reaches.push(self.strategy.narrow(lower.as_ref(), upper.as_ref()).await?);
        }
        Ok(reaches.into_iter().reduce(|all, shards| &all & &shards))
    }
}

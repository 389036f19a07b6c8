//! Gives out a counter's values, and reserves further blocks of them in the log.

use super::reading::{Reading, first_from, parts};
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::{CounterRecord, Wait};
use crate::routing::placements::{Block, Checked, Placed, Placements};
use crate::shards::{Column, is_lending};
use crate::sql::TableName;
use futures_util::future::join_all;
use std::time::Duration;
use tokio::time::timeout;

/// A block that lasts less than this is followed by a larger one.
const BLOCK_TIME: Duration = Duration::from_secs(1);
const MAX_BLOCK: i128 = 16_384;
/// A block takes at most this share of the values that are left, so that crashes cannot use up a small column.
const MAX_SHARE: i128 = 256;
/// How long to wait for a shard whose values the counter has been above before.
const PATIENCE: Duration = Duration::from_millis(500);
/// A value that a client gives is skipped before it is stored only if it is this near. A far one may yet be rolled back, and
/// must not use up the column.
const NEAR: i128 = 100_000;

/// One counted column of a sharded table.
pub struct Counter<'a> {
    pub(super) placements: &'a Placements,
    pub(super) placed: &'a Placed,
    pub(super) column: &'a Column,
    /// Tables whose defaults draw on one sequence have one counter.
    pub(super) name: String,
}

pub(super) fn lock_name(counter: &str) -> String {
    format!("counter/{counter}")
}

pub(super) fn sequence_name(sequence: &str) -> String {
    format!("sequence/{sequence}")
}

/// Says whether one counter in the database stands for a table's on all its shards.
pub(super) fn has_one_counter(placements: &Placements, placed: &Placed) -> bool {
    let mut engines = placed.layout.databases().flat_map(|id| placements.shards.get(id)).map(|shard| shard.engine);
    placed.parts().next().is_none() && engines.next().is_some_and(|first| engines.all(|other| other == first))
}

impl CounterRecord {
    /// The distance between two values of one stripe.
    pub(super) fn stride(&self) -> i128 {
        self.step * (self.stripes.len() as i128 + 1)
    }
}

fn take(block: &mut Block, count: usize) -> Option<Vec<i128>> {
    let (first, count, sign) = (block.next, count as i128, if block.runs_down { -1 } else { 1 });
    if first + (count - 1) * block.stride >= block.end {
        return None;
    }
    (block.next, block.used) = (first + count * block.stride, block.used + count);
    Some((0..count).map(|index| (first + index * block.stride) * sign).collect())
}

impl<'a> Counter<'a> {
    pub fn of(placements: &'a Placements, placed: &'a Placed, column: &'a Column) -> Self {
        let name = match column.counter.as_ref().and_then(|counter| counter.sequence.as_deref()) {
            Some(sequence) if has_one_counter(placements, placed) => sequence_name(sequence),
            _ => format!("column/{}/{}", placed.name, column.name),
        };
        Self { placements, placed, column, name }
    }

    /// Makes later values pass over one that a client has given.
    pub fn pass(&self, given: i128) {
        self.placements.blocks.with(&self.name, |block| {
            if block.runs_down {
                return;
            }
            block.given = block.given.max(Some(given));
            if given >= block.end {
                block.checked.clear();
            } else if given >= block.next {
                block.next = first_from(given + 1, block.next, block.stride.max(1));
            }
        });
    }

    fn take_ready(&self, count: usize) -> Option<Vec<i128>> {
        self.placements.blocks.with(&self.name, |block| {
            block
                .checked
                .get(&self.placed.name)
                .is_some_and(|checked| checked.holds(&self.placements.shards))
                .then(|| take(block, count))?
        })
    }

    /// Gives the next values. The caller bounds the wait, and may cancel it.
    pub async fn draw(&self, count: usize) -> Result<Vec<i128>> {
        match self.take_ready(count) {
            Some(values) => Ok(values),
            None => Box::pin(self.reserve(count)).await,
        }
    }

    /// A shard that the counter has never been above must answer. Any other is passed over if it does not.
    async fn read(&self, id: &ShardId, name: TableName, record: &CounterRecord) -> Result<Option<Reading>> {
        let shard = self.placements.shards.get(self.placed.layout.database(id))?;
        if !record.seen.contains(id) || !record.tables.contains(&self.placed.name) || is_lending() {
            shard.admit().await?;
            return Reading::of_column(shard, &name, &self.column.name, true).await.map(Some);
        }
        if !shard.is_served() {
            return Ok(None);
        }
        Ok(timeout(PATIENCE, Reading::of_column(shard, &name, &self.column.name, false))
            .await
            .ok()
            .and_then(Result::ok))
    }

    /// Reads the shards, and notes in the record that it has.
    pub(super) async fn readings(&self, record: &mut CounterRecord) -> Result<Vec<Reading>> {
        let mut reads = Vec::new();
        for (id, name) in parts(self.placed) {
            reads.push(self.read(id, name, record));
        }
        let readings = join_all(reads).await.into_iter().collect::<Result<Vec<_>>>();
        let readings =
            readings.map_err(|error| error.context(format!("finding the highest `{}`", self.column.name)))?;
        record.seen.extend(self.placed.layout.shards().iter().cloned());
        record.tables.insert(self.placed.name.clone());
        Ok(readings.into_iter().flatten().collect())
    }

    async fn reserve(&self, count: usize) -> Result<Vec<i128>> {
        let Placements { log, blocks, shards, .. } = self.placements;
        let _alone = log.lock(lock_name(&self.name)).await?;
        if let Some(values) = self.take_ready(count) {
            return Ok(values);
        }
        let (checked, stored) = (Checked::now(shards), log.counter(&self.name).await?);
        let mut record = stored.clone().unwrap_or_default();
        let readings = self.readings(&mut record).await?;
        let silent = || Code::ShardUnavailable.error(format!("no shard of `{}` answers", self.placed.name));
        let furthest = readings.iter().max_by_key(|reading| reading.next).ok_or_else(silent)?;
        let last = readings.iter().map(|reading| reading.last).fold(furthest.last, i128::min);
        if record.stripes.is_empty() {
            record.step = furthest.step;
        }
        let (stride, wanted) = (record.stride(), count as i128);
        // The block is taken out of use, so that nobody draws on it while its successor is logged.
        let (mut next, end, size) = blocks.with(&self.name, |block| {
            let is_own = stored.is_some() && block.token == Some(record.token);
            let was_quick = block.checked.values().any(|checked| checked.at.elapsed() < BLOCK_TIME);
            let size = if was_quick && block.next + wanted * stride > block.end { 4 * block.used } else { block.used };
            let (mut next, end) = if is_own { (block.next, block.end) } else { (record.next, i128::MIN) };
            if stored.is_none() || (record.stripes.is_empty() && furthest.next > next) {
                next = furthest.next;
            }
            let given =
                block.given.take().filter(|given| *given < next + NEAR && !furthest.runs_down).map(|given| given + 1);
            let free = readings.iter().map(Reading::first_free).chain(given).fold(next, i128::max);
            (block.token, block.end) = (None, i128::MIN);
            (first_from(free, next, stride), end, size)
        });
        if next + (wanted - 1) * stride > last {
            let message =
                format!("the counter of `{}`.`{}` has reached its highest value", self.placed.name, self.column.name);
            return Err(Code::DataError.error(message).with_sqlstate(b"2200H"));
        }
        let is_new = stored.is_none();
        let is_same = stored.is_some_and(|stored| stored.seen == record.seen && stored.tables == record.tables);
        if next + (wanted - 1) * stride >= end || !is_same {
            let size = size.min(MAX_BLOCK).min((last - next) / stride / MAX_SHARE).max(wanted);
            (record.next, record.token) =
                (if is_new { next + size * stride } else { record.next.max(next + size * stride) }, rand::random());
            log.write(Wait::Durable, |batch| batch.counter(&self.name, Some(&record))).await;
        }
        blocks.with(&self.name, |block| {
            if let Some(given) = block.given.filter(|given| (next..record.next - wanted * stride).contains(given)) {
                next = first_from(given + 1, next, stride);
            }
            (block.next, block.end, block.stride, block.used) = (next, record.next.min(last + 1), stride, 0);
            (block.runs_down, block.token) = (furthest.runs_down, Some(record.token));
            block.checked.insert(self.placed.name.clone(), checked);
            take(block, count).ok_or_else(|| Code::Conflict.error("a client has just given the counter's next value"))
        })
    }
}

/// Lets the counters that only this table has used start again, as they do once it has been dropped or emptied. An emptied
/// table's sequences still have the step of their stripes.
pub async fn forget_counters(placements: &Placements, table: &str, is_dropped: bool) -> Result<()> {
    for (name, _) in placements.log.counters().await?.iter().filter(|(_, record)| record.tables.iter().eq([table])) {
        let _alone = placements.log.lock(lock_name(name)).await?;
        let kept = placements.log.counter(name).await?.filter(|record| !is_dropped && !record.stripes.is_empty());
        let kept = kept.map(|record| CounterRecord { next: 1, token: rand::random(), seen: [].into(), ..record });
        placements.log.write(Wait::Durable, |batch| batch.counter(name, kept.as_ref())).await;
        placements.blocks.with(name, |block| *block = Block::default());
    }
    Ok(())
}

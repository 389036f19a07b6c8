//! Gives each database its own stripe of a counter, so that code there can draw on it without meeting another's values.
//!
//! With `n` databases, the values that are `n + 1` steps apart form a stripe. The first stripe is that of the blocks.

use super::reading::{Reading, first_from, parts};
use super::reserving::{Counter, has_one_counter, lock_name, sequence_name};
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::{CounterRecord, Wait};
use crate::routing::placements::{Checked, Placed, Placements, name_in};
use crate::shards::{Borrowed, Mode, Sequence, Shard};
use std::sync::Arc;

/// A change of a counter gives way to the transactions that use it after this many seconds.
const LOCK_WAIT: u32 = 2;

/// A counter that a shard draws on by itself.
pub enum Drawn<'a> {
    Sequence(&'a Sequence),
    /// The counter that is a part of this table.
    Table(Arc<Placed>),
}

impl CounterRecord {
    /// The first value of a database's stripe, or with `None` of the blocks' stripe.
    fn offset(&self, database: Option<&ShardId>) -> i128 {
        1 + self.step
            * self.stripes.iter().position(|id| Some(id) == database).map_or(0, |position| position as i128 + 1)
    }

    async fn store(&mut self, placements: &Placements, name: &str, free: i128) {
        (self.next, self.token) = (first_from(free, self.offset(None), self.stride()), rand::random());
        placements.log.write(Wait::Durable, |batch| batch.counter(name, Some(self))).await;
    }
}

/// Gives the lowest value that no sharded table has stored from a sequence.
async fn first_unstored(
    placements: &Placements,
    shard: &Shard,
    sequence: &Sequence,
    record: &mut CounterRecord,
) -> Result<i128> {
    let mut free = record.next;
    for name in &sequence.tables {
        let Some(placed) = placements.find_distributed(|placed, own| own == name && placed.is_sharded()) else {
            continue;
        };
        let Ok((_, table)) = shard.catalog.table_in_any_case(&name_in(&placed.layout, &shard.id, &placed.name)).await
        else {
            continue;
        };
        for column in &table.columns {
            let counter = Counter::of(placements, &placed, column);
            if counter.name == sequence_name(&sequence.spelling) {
                free = counter.readings(record).await?.iter().map(Reading::first_free).fold(free, i128::max);
            }
        }
    }
    Ok(free)
}

/// Each database keeps its stripe in its sequence. All are locked at once, since a value of an old stripe may lie in a new one.
async fn stripe_sequence(
    placements: &Placements,
    own: &Shard,
    sequence: &Sequence,
    mut record: CounterRecord,
) -> Result<CounterRecord> {
    let (spelling, mut locked) = (&sequence.spelling, Vec::new());
    let mut free = first_unstored(placements, own, sequence, &mut record).await?;
    for shard in placements.shards.iter().filter(|shard| shard.engine == own.engine) {
        let is_due = shard.id == own.id || record.stripes.contains(&shard.id) || shard.id == placements.home();
        if (!is_due && !shard.is_served()) || placements.shards.check_writable(&shard.id, false).is_err() {
            continue;
        }
        let lock = async {
            let mut session = Borrowed::begin(&shard.id, &shard.connections.relay, &Mode::Upkeep).await?;
            let Some(before) = Reading::of_sequence(shard, spelling, Some(&mut session)).await? else {
                return session.undo(Ok(None)).await;
            };
            let step = if before.runs_down { -before.step } else { before.step };
            session
                .script(&format!(
                    "SET LOCAL lock_timeout = '{LOCK_WAIT}s'; ALTER SEQUENCE {spelling} INCREMENT BY {step}"
                ))
                .await?;
            let reading = Reading::of_sequence(shard, spelling, Some(&mut session)).await?;
            Ok(Some((shard, session, reading.unwrap_or(before))))
        };
        locked.extend(shard.connections.upkeep(lock).await?);
    }
    if record.stripes.is_empty() {
        record.step = locked.iter().map(|(.., reading)| reading.step).min().unwrap_or(1);
    }
    free = locked.iter().map(|(.., reading)| reading.next).fold(free, i128::max);
    record.stripes = locked.iter().map(|(shard, ..)| shard.id.clone()).collect();
    // The record comes first, so that after a crash each database finds that it lacks its stripe.
    record.store(placements, &sequence_name(spelling), free).await;
    for (shard, session, reading) in &mut locked {
        let (sign, first) =
            (if reading.runs_down { -1 } else { 1 }, first_from(free, record.offset(Some(&shard.id)), record.stride()));
        let sql =
            format!("ALTER SEQUENCE {spelling} INCREMENT BY {} RESTART WITH {}", record.stride() * sign, first * sign);
        shard.connections.upkeep(session.script(&sql)).await?;
    }
    for (shard, session, _) in locked {
        shard.connections.upkeep(session.keep(Ok(()))).await?;
    }
    Ok(record)
}

async fn has_its_stripe(shard: &Shard, sequence: &Sequence, record: &CounterRecord) -> Result<bool> {
    let is_in_stripe = |reading: Reading| {
        reading.step == record.stride() && (reading.next - record.offset(Some(&shard.id))) % record.stride() == 0
    };
    Ok(record.stripes.contains(&shard.id)
        && Reading::of_sequence(shard, &sequence.spelling, None).await?.is_some_and(is_in_stripe))
}

/// Each statement is told its stripe. A table gains a shard only while it is frozen, so none runs with an older one.
async fn stripe_table(counter: &Counter<'_>, mut record: CounterRecord) -> Result<CounterRecord> {
    let Counter { placements, placed, name, .. } = counter;
    let free = counter.readings(&mut record).await?.iter().map(Reading::first_free).fold(record.next, i128::max);
    for (id, table) in parts(placed) {
        if placements.shards.check_writable(id, true).is_err() {
            continue;
        }
        let shard = placements.shards.get(id)?;
        let table = shard.catalog.table_in_any_case(&table).await?.0.quoted(shard.engine);
        let sql = format!("SET lock_wait_timeout = {LOCK_WAIT}; ALTER TABLE {table} AUTO_INCREMENT = {free}");
        shard.connections.change_schema(&sql).await?;
    }
    record.stripes.extend(placed.layout.shards().iter().cloned());
    record.step = 1;
    record.store(placements, name, free).await;
    Ok(record)
}

/// Makes sure that a shard has its stripe of a counter. If its statements must be told the stripe, this gives its stride and
/// its offset. With `is_outrun`, rows have been stored that the stripes may be below, and any stripes are moved past them.
pub async fn stripe(
    placements: &Placements,
    shard: &Shard,
    drawn: &Drawn<'_>,
    is_outrun: bool,
) -> Result<Option<(usize, usize)>> {
    let (table, mut counter) = (std::sync::OnceLock::new(), None);
    let name = match drawn {
        Drawn::Sequence(sequence) => sequence_name(&sequence.spelling),
        Drawn::Table(placed) if has_one_counter(placements, placed) && placed.layout.shards().contains(&shard.id) => {
            let (_, found) = shard.catalog.table_in_any_case(&name_in(&placed.layout, &shard.id, &placed.name)).await?;
            let Some(column) = table.get_or_init(|| found).columns.iter().find(|column| column.counts_on_null) else {
                return Ok(None);
            };
            counter.insert(Counter::of(placements, placed, column)).name.clone()
        }
        Drawn::Table(_) => return Ok(None),
    };
    let known = || {
        let known = placements.blocks.with(&name, |block| block.stripes.get(shard.id.as_ref()).copied());
        known.filter(|(checked, _)| checked.holds(&placements.shards) && !is_outrun).map(|(_, stripe)| stripe)
    };
    let find = async {
        let _alone = placements.log.lock(lock_name(&name)).await?;
        if let Some(stripe) = known() {
            return Ok(Some(stripe));
        }
        let (checked, record) =
            (Checked::now(&placements.shards), placements.log.counter(&name).await?.unwrap_or_default());
        let record = match (drawn, &counter) {
            _ if is_outrun && record.stripes.is_empty() => return Ok(None),
            (Drawn::Sequence(sequence), _) if is_outrun || !has_its_stripe(shard, sequence, &record).await? => {
                stripe_sequence(placements, shard, sequence, record).await?
            }
            (_, Some(counter))
                if is_outrun || counter.placed.layout.shards().iter().any(|id| !record.stripes.contains(id)) =>
            {
                stripe_table(counter, record).await?
            }
            _ => record,
        };
        let stripe = (record.stride() as usize, record.offset(Some(&shard.id)) as usize);
        placements.blocks.with(&name, |block| block.stripes.insert(shard.id.to_string(), (checked, stripe)));
        Result::<_>::Ok(Some(stripe))
    };
    let stripe = match known() {
        Some(stripe) => Some(stripe),
        None => Box::pin(find).await.map_err(|error| match (error.code, name.split('/').nth(1)) {
            (Code::StatementFailed, Some(own)) => error.context(format!(
                "the shards draw on the counter of `{own}` themselves, so each needs its own stripe of it, which takes the \
                 right to alter it"
            )),
            _ => error,
        })?,
    };
    Ok(stripe.filter(|_| counter.is_some()))
}

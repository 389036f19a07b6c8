//! Gives the rows that a table has already their claims, and finds those whose values are equal.

use crate::engine::Isolation;
use crate::error::{Code, Result};
use crate::executor::{CLAIM_ROWS, Operation};
use crate::log::{UniqueRecord, UniqueState};
use crate::routing::{Claim, Epoch, UniqueIndex};
use crate::shards::{Budget, Rank, number};
use crate::transactions::{Coordinator, Settings, Transaction, stream};
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

const SCAN_TIME_MS: u64 = 24 * 3600 * 1000;
const BATCH_TIME: Duration = Duration::from_secs(30);
const BATCH_ROWS: usize = 4 * CLAIM_ROWS;
const ATTEMPTS: usize = 20;
const RETRY: Duration = Duration::from_millis(50);
/// How many duplicates are named.
const EXAMPLES: usize = 10;

/// What to do with some claims.
#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    Make,
    /// Only look whether their rows are still there.
    Verify,
}

/// Gives the values that several rows have.
async fn work(
    coordinator: &Coordinator,
    transaction: &mut Transaction,
    (table, record): (&str, &UniqueRecord),
    claims: &[Claim],
    job: Job,
) -> Result<Vec<String>> {
    let gone = || Code::WrongState.error("the table has just been dropped");
    let placed = loop {
        let (epoch, placed) = (Epoch::now(), coordinator.router.placements.get(table).ok_or_else(gone)?);
        if transaction.table_locks().acquire(vec![&placed], epoch).await? {
            break placed;
        }
    };
    let (index, budget, mut duplicates) =
        (UniqueIndex::open(&coordinator.shards, &placed, record.clone()).await?, Budget::for_own_use(), Vec::new());
    let rows = index.rows_on(&coordinator.shards, &placed.layout.shards()[0]).await?;
    let has_own_index = rows
        .shard
        .catalog
        .plain_unique(&rows.name)
        .await?
        .iter()
        .any(|own| own.iter().all(|name| record.columns.contains(name)));
    for chunk in claims.chunks(CLAIM_ROWS) {
        let (branch, mut settled) = (transaction.branch(&index.claims.shard, true).await?, BTreeSet::new());
        if job == Job::Make && branch.run(&index.insert(chunk)?, &budget).await?.count() == chunk.len() as u64 {
            continue;
        }
        // One key's rows are on one shard, whose own index has seen to it that only one of them has the value.
        if job == Job::Make && has_own_index {
            let found = branch.run(&index.found_in(&index.claims, chunk)?, &budget).await?.rows.unwrap_or_default();
            settled.extend(found.iter().map(|row| number(row, 0) as usize));
        }
        let open = Vec::from_iter(
            chunk
                .iter()
                .enumerate()
                .filter(|(position, _)| !settled.contains(position))
                .map(|(_, claim)| claim.clone()),
        );
        for position in coordinator.executor.reconcile(&index, &open, transaction.branches()).await? {
            duplicates.push(index.spell(&open[position].values));
        }
    }
    Ok(duplicates)
}

/// Does a job in one transaction, which gives way to others and is then tried again. It gives the values that several rows have.
pub async fn batch(
    coordinator: &Coordinator,
    index: (&str, &UniqueRecord),
    claims: &[Claim],
    job: Job,
) -> Result<Vec<String>> {
    let mut attempts = 0;
    loop {
        let (isolation, rank, deadline) =
            (Some(Isolation::ReadCommitted), Rank::yielding(), Instant::now() + BATCH_TIME);
        let settings =
            Settings { isolation, rank, has_records: false, is_counted: false, ..Settings::own_work("unique") };
        let mut transaction = Transaction::begin(&coordinator.context, settings);
        let late = |_| Code::Timeout.error("other transactions keep the claims locked");
        let done = timeout_at(deadline, Box::pin(work(coordinator, &mut transaction, index, claims, job)))
            .await
            .map_err(late)
            .flatten();
        let ended =
            transaction.end(done.clone().map(|_| Default::default()), deadline).await.map_err(|failure| failure.error);
        attempts += 1;
        match ended.and(done) {
            Err(error) if error.code == Code::Conflict && attempts < ATTEMPTS => sleep(RETRY).await,
            done => return done,
        }
    }
}

/// Reads one snapshot of all the rows, and gives the first duplicates with the number of all.
async fn scan(coordinator: &Coordinator, table: &str, record: &UniqueRecord) -> Result<(BTreeSet<String>, u64)> {
    let (router, gone) = (&coordinator.router, || Code::UnknownTable.error("the table has just been dropped"));
    let placed = router.placements.get(table).ok_or_else(gone)?;
    router.placements.check_collations(&placed, &record.columns).await?;
    let name = UniqueIndex::open(&coordinator.shards, &placed, record.clone())
        .await?
        .written_name(&coordinator.shards)
        .await?;
    let receiver = router.describe(&name).await?;
    // A write that began before the index was recorded has claimed nothing, and must be in the snapshot.
    coordinator.freezer.freeze(&[table.into()]).await?.thaw().await;
    let (index, columns) = (
        UniqueIndex::open(&coordinator.shards, &receiver.placed, record.clone()).await?,
        [&record.columns, placed.key()].concat(),
    );
    let sql = format!("SELECT {} FROM {}", router.exact_list(&receiver, &columns, true), router.sql_name(&receiver));
    let operation = Operation { sql: Some(sql), ..Operation::default() };
    let mut rows = stream(&coordinator.context, coordinator.tasks.admit_uncounted()?, operation, Some(SCAN_TIME_MS))?;
    let (mut examples, mut count) = (BTreeSet::new(), 0);
    while let Some(part) = rows.next().await? {
        let claims = index.claims_of(&columns, part.rows.iter().map(Vec::as_slice))?;
        for claims in claims.chunks(BATCH_ROWS) {
            for duplicate in batch(coordinator, (table, record), claims, Job::Make).await? {
                count += u64::from(!examples.contains(&duplicate));
                examples.extend((examples.len() < EXAMPLES).then_some(duplicate));
            }
        }
    }
    Ok((examples, count))
}

/// Makes an index ready, or records why it cannot be and fails.
pub async fn run(coordinator: &Coordinator, table: &str, record: UniqueRecord) -> Result<()> {
    let (state, error) = match scan(coordinator, table, &record).await {
        Ok((_, 0)) => (UniqueState::Ready, None),
        Ok((examples, count)) => {
            let more = if count > examples.len() as u64 { ", and more" } else { "" };
            let message = format!("several rows of `{table}` have {}{more}", Vec::from_iter(examples).join(", "));
            (UniqueState::HasDuplicates, Some(Code::ConstraintViolation.error(message).with_sqlstate(b"23505")))
        }
        Err(error) if error.retryable || error.code == Code::UnknownTable => return Err(error),
        Err(error) => (record.state, Some(error)),
    };
    if (state, &error) != (record.state, &record.error) {
        let change = |records: &mut Vec<UniqueRecord>| {
            records
                .iter_mut()
                .filter(|own| own.claims == record.claims)
                .for_each(|own| (own.state, own.error) = (state, error.clone()))
        };
        coordinator.router.placements.change_unique(table, change).await?;
    }
    error.map_or(Ok(()), Err)
}

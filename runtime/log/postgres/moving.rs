//! Copies a lone server's log into PostgreSQL, in one transaction.

use super::database::Database;
use crate::config;
use crate::ids::LogId;
use crate::log::records::{decode, encode};
use crate::log::store::{Change, Scan, Wait};
use crate::log::{Batch, Decision, Log, opening};
use crate::servers::postgres::await_standbys;
use anyhow::Context;
use std::path::Path;

const PAGE: usize = 200;

async fn insert(connection: &mut sqlx::PgConnection, records: Vec<(String, Vec<u8>)>) -> sqlx::Result<()> {
    let (keys, values): (Vec<_>, Vec<_>) = records.into_iter().unzip();
    let insert = sqlx::query("INSERT INTO shardwright_log SELECT * FROM unnest($1::text[], $2::bytea[])");
    insert.bind(keys).bind(values).execute(connection).await.map(drop)
}

/// Moves the log, and adds the changes in `more` to it. Gives the number of records, or `None` if an earlier call has
/// moved them.
pub async fn move_log(data_dir: &Path, settings: &config::SharedLog, more: Batch) -> anyhow::Result<Option<usize>> {
    anyhow::ensure!(Log::exists(data_dir), "{} has no log to move", data_dir.display());
    let (own, database) = (Log::open_own(data_dir).await?, Database::new(settings)?);
    let mut connection = database.connect().await?;
    let mut transaction = Database::begin_with_tables(&mut connection).await?;
    let present = sqlx::query_scalar::<_, Vec<u8>>("SELECT value FROM shardwright_log WHERE key = 'id'");
    match present.fetch_optional(&mut *transaction).await?.map(|id| decode::<LogId>(&id)).transpose()? {
        Some(id) if id == own.id && own.moved_to().await?.is_some() => return Ok(None),
        Some(_) => anyhow::bail!("{} already holds a log; give [log] an empty database", database.location),
        None => {}
    }
    // SQLite's rows in a decision can be replayed only by a lone server.
    for (shard, serial) in own.unfinished().await? {
        let is_plain = !matches!(own.decision(&shard, &serial).await?, Some(Decision::Redo(_)));
        anyhow::ensure!(is_plain, "the SQLite shard `{shard}` has transactions to finish; serve it until it has none");
    }

    let (mut start, mut count) = (String::new(), 0);
    loop {
        let mut page =
            own.store.scan(Scan { keys: start.clone().."\u{10ffff}".into(), limit: PAGE, backwards: false }).await?;
        let Some((last, _)) = page.last() else { break };
        start = format!("{last}\u{1}");
        page.retain(|(key, _)| key != opening::MOVED);
        count += page.len();
        insert(&mut transaction, page).await?;
    }
    for change in more.0 {
        if let Change::Put(key, value) = change {
            insert(&mut transaction, vec![(key, value)]).await?;
        }
    }
    // The local log is marked as moved before the copy commits, so that the two logs can never both be served.
    own.store.write(vec![Change::Put(opening::MOVED.into(), encode(&database.location))], Wait::Durable).await;
    let unsure = "the copy may not have committed; run this command again";
    transaction.commit().await.context(unsure)?;
    await_standbys(&mut connection).await.context(unsure)?;
    Ok(Some(count))
}

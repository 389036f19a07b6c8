//! Checks that a damaged record gives an error or a value, and never a panic. The valid records that the tests start
//! from are those that a release has stored.

#[path = "../../tests/integration/harness/mutation.rs"]
mod mutation;

use super::*;
use crate::ids::Digest;
use mutation::{mutate, mutate_bytes, runs};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

fn stored_folder() -> TempDir {
    let (folder, fixture) = (
        tempfile::tempdir().unwrap(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/integration/released/stored-sqlite-1.tar.gz"),
    );
    let mut tar = std::process::Command::new("tar");
    assert!(tar.current_dir(folder.path()).args(["-xzf", fixture, "--no-same-owner"]).status().unwrap().success());
    folder
}

async fn read_everything(log: &Log) -> Result<()> {
    for (shard, serial) in log.unfinished().await? {
        log.decision(&shard, &serial).await?;
    }
    for shard in log.enrolled().await? {
        log.starts(&shard).await?;
        log.doubts(&shard).await?;
        log.progress(&FeedId { name: "h".into(), shard: Some(shard) }).await?;
    }
    for history in log.history_before(None, 100).await? {
        _ = (history.id.name(), history.deciding_serial().time());
    }
    for saga in log.sagas_before(false, None, 100).await? {
        log.saga(&saga.id).await?;
    }
    log.placements().await?.values().flat_map(Placement::layouts).for_each(|layout| _ = layout.databases().count());
    log.reply(&Digest::of("done")).await?;
    log.saga_key(&Digest::of("saga")).await?;
    log.subscriptions().await?;
    log.audit_before(None).await?;
    log.drained().await.map(drop)
}

#[tokio::test]
async fn a_damaged_record_is_an_error() {
    let folder = stored_folder();
    let (log, mut errors) = (Log::open_own(&folder.path().join("data")).await.unwrap(), 0);
    read_everything(&log).await.unwrap();
    let records =
        log.store.scan(Scan { keys: "a".into().."~".into(), limit: usize::MAX, backwards: false }).await.unwrap();
    for run in 0..runs(1000) {
        let random = &mut StdRng::seed_from_u64(run);
        let (key, value) = records.choose(random).unwrap();
        let (other_key, damaged) = match random.random_range(0..8) {
            0 => (String::from_utf8_lossy(&mutate_bytes(random, key.as_bytes())).replace('\0', ""), value.clone()),
            1 => (key.clone(), mutate_bytes(random, value)),
            _ => (key.clone(), records::wrap(&mutate(random, &value[1..]))),
        };
        log.store.write(vec![Change::Put(other_key.clone(), damaged)], Wait::Visible).await;
        errors += u64::from(read_everything(&log).await.is_err());
        log.store.write(vec![Change::Delete(other_key), Change::Put(key.clone(), value.clone())], Wait::Visible).await;
    }
    assert!(errors > runs(1000) / 4, "only {errors} records were found to be damaged");
}

/// Damages the layers below the records: the chunks' headers, and the write-ahead log that a crash has left.
#[tokio::test]
async fn a_damaged_entry_of_sled_is_an_error() {
    for run in 0..runs(20) {
        let (random, folder) = (&mut StdRng::seed_from_u64(run), stored_folder());
        let path = folder.path().join(["data/log/notes", "data/log"][run as usize % 2]);
        let db = sled::Config::new().path(path).flush_every_ms(None).open().unwrap();
        let entries = Vec::from_iter(db.iter().map(Result::unwrap));
        let (key, value) = if run % 2 == 0 { entries.last() } else { entries.choose(random) }.unwrap();
        let (head, rest) = value.split_at(value.len().min(4));
        db.insert(key, [mutate_bytes(random, head), mutate_bytes(random, rest)].concat()).unwrap();
        db.flush().unwrap();
        drop((entries, db));
        match Log::open_own(&folder.path().join("data")).await {
            Ok(log) => assert!(
                read_everything(&log).await.err().is_none_or(|error| !error.message.contains("panicked")),
                "run {run}"
            ),
            Err(error) => assert!(error.to_string().contains("cannot open the log"), "run {run}: {error:#}"),
        }
    }
}

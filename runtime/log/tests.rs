//! What only the sled log must get right. [`super::conformance`] has what both logs must.

use super::*;
use crate::ids::TransactionId;
use crate::protocol::State;
use chrono::{DateTime, TimeDelta, Utc};

pub fn shard(id: &str) -> ShardId {
    id.parse().unwrap()
}

pub fn now() -> DateTime<Utc> {
    "2026-05-05T00:00:00Z".parse().unwrap()
}

pub fn committed(hours_ago: i64) -> History {
    let id = TransactionId::new(None, now() - TimeDelta::hours(hours_ago));
    History::new(id, State::Committed, BTreeMap::new())
}

#[tokio::test]
async fn large_values_come_back_whole_and_never_reach_the_unsynced_blob_folder() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::open_own(folder.path()).await.unwrap();
    let mut written = Vec::new();
    for size in [0, 1, 3070, 3071, 3072, 16_000, 200_000, 6 << 20].into_iter().chain([20_000; 50]) {
        let (serial, redo) = (committed(0).id.serial(), (0..size).map(|i| (i % 251) as u8).collect::<Vec<_>>());
        log.write(Wait::Durable, |batch| batch.decide(&shard("a"), &serial, &redo)).await;
        assert_eq!(std::fs::read_dir(folder.path().join("log/blobs")).unwrap().count(), 0, "after {size} bytes");
        written.push((serial, redo));
    }
    let id = log.id().clone();
    drop(log);

    let log = Log::open_own(folder.path()).await.unwrap();
    assert_eq!(log.id(), &id);
    assert_eq!(log.decisions(&shard("a")).await.unwrap().len(), written.len());
    for (serial, redo) in written {
        assert_eq!(log.redo(&shard("a"), &serial).await.unwrap(), Some(redo));
        log.write(Wait::Visible, |batch| batch.forget(&shard("a"), &serial)).await;
    }
    assert_eq!(log.unfinished().await.unwrap(), []);
}

#[tokio::test]
async fn a_kill_during_an_earlier_open_does_not_block_the_next() {
    let folder = tempfile::tempdir().unwrap();
    let id = Log::open_own(folder.path()).await.unwrap().id().clone();
    std::fs::write(folder.path().join("log/snap.0000000000000060.generating"), "half").unwrap();
    assert_eq!(Log::open_own(folder.path()).await.unwrap().id(), &id);
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::open_own(folder.path()).await.unwrap();
    log.store.write(vec![Change::Put("id".into(), b"\x02whatever".to_vec())], Wait::Durable).await;
    drop(log);
    let error = Log::open_own(folder.path()).await.err().unwrap();
    assert!(format!("{error:#}").contains("newer release"), "{error:#}");
}

fn edits_of(db: &sled::Db, folder: &std::path::Path) -> sled_edits::Edits {
    let file = std::fs::File::open(folder.join("db")).unwrap();
    sled_edits::Edits::open(sled_tree::Disk { tree: sled::Tree::clone(db), file }.into()).unwrap()
}

#[tokio::test]
async fn a_batch_cut_short_by_a_crash_is_completed() {
    let (folder, serial) = (tempfile::tempdir().unwrap(), committed(0).id.serial());
    let part = |shard| (format!("decision/{shard}/{serial}").into_bytes(), Some(vec![0, 0, 0, 1, 1]));
    let edits = [part("a"), part("b")];
    let tree = sled::Config::new().path(folder.path().join("log")).flush_every_ms(None).open().unwrap();
    let mut interrupted = edits_of(&tree, &folder.path().join("log"));
    interrupted.add(edits.to_vec()).and_then(|()| interrupted.prepare_sync()).unwrap();
    tree.insert(&edits[0].0, edits[0].1.clone().unwrap()).unwrap();
    tree.flush().unwrap();
    drop((tree, interrupted));

    let log = Log::open_own(folder.path()).await.unwrap();
    assert_eq!(log.unfinished().await.unwrap(), [(shard("a"), serial.clone()), (shard("b"), serial.clone())]);
    log.write(Wait::Durable, |batch| batch.forget(&shard("a"), &serial)).await;
    drop(log);
    assert_eq!(Log::open_own(folder.path()).await.unwrap().unfinished().await.unwrap(), [(shard("b"), serial)]);
}

#[test]
fn a_list_whose_last_note_is_missing_is_dropped_whole() {
    let folder = tempfile::tempdir().unwrap();
    let tree = sled::Config::new().path(folder.path()).flush_every_ms(None).open().unwrap();
    let open = || edits_of(&tree, folder.path());
    let list = |name: u8| Vec::from_iter((0..10).map(|index| (vec![name, index], Some(vec![7; 1000]))));
    let mut edits = open();
    edits.add(list(1)).and_then(|()| edits.add(list(2))).unwrap();
    assert_eq!(tree.len(), 7, "each list fills four notes");
    drop(open());
    let stored = tree.iter().map(Result::unwrap).map(|(key, value)| (key.to_vec(), Some(value.to_vec())));
    assert_eq!(Vec::from_iter(stored), list(1));
}

/// A power cut leaves some prefix of the file.
#[tokio::test]
async fn a_file_cut_anywhere_holds_whole_batches_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::open_own(folder.path()).await.unwrap();
    let start = std::fs::metadata(folder.path().join("log/db")).unwrap().len() as usize;
    let all: Vec<_> = (0..40).rev().map(committed).collect();
    for (index, history) in all.iter().enumerate() {
        // Within a note, over several, and as a batch of sled's.
        let size = match index {
            19 => 50_000,
            _ if index % 10 == 9 => 5000,
            _ => 0,
        };
        log.write(Wait::Durable, |batch| {
            batch.decide(&shard("a"), &history.id.serial(), &vec![7; size]);
            batch.decide(&shard("b"), &history.id.serial(), &[]);
            batch.record(history);
        })
        .await;
        if index % 4 == 0 {
            assert!(log.history(&history.id.serial()).await.unwrap().is_some());
        }
    }
    let [data, conf] = ["db", "conf"].map(|name| std::fs::read(folder.path().join("log").join(name)).unwrap());
    let mut counts = BTreeSet::new();
    for end in (start..data.len()).step_by((data.len() - start) / 600) {
        let copy = tempfile::tempdir().unwrap();
        std::fs::create_dir(copy.path().join("log")).unwrap();
        std::fs::write(copy.path().join("log/conf"), &conf).unwrap();
        std::fs::write(copy.path().join("log/db"), &data[..end]).unwrap();
        let log = Log::open_own(copy.path()).await.unwrap();
        let count = log.history_before(None, 100).await.unwrap().len();
        let expected: BTreeSet<_> = all[..count].iter().map(|history| history.id.serial()).collect();
        for id in ["a", "b"] {
            assert_eq!(log.decisions(&shard(id)).await.unwrap(), expected, "cut at {end}");
        }
        counts.insert(count);
    }
    assert!(counts.len() > 20, "{counts:?}");
}

#[test]
fn a_released_placement_is_read_and_written_unchanged() {
    let stored = records::wrap(
        br#"{"layout":{"kind":"sharded","key":"id","strategy":"hash","digest":null,"params":{},"shards":["a"]},"key_type":{"kind":"number","case_blind":false}}"#,
    );
    let placement: Placement = records::decode(&stored).unwrap();
    assert!(matches!(&placement.layout, Layout::Sharded { key, .. } if **key == ["id"]));
    assert_eq!(records::encode(&placement), stored);
}

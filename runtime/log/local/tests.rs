//! What only the store on sled must get right.

use super::writer::CHECKPOINT_BYTES;
use super::*;
use crate::log::tests::{committed, shard};
use crate::log::{Decision, Log};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;

#[tokio::test]
async fn large_values_come_back_whole_and_never_reach_the_unsynced_blob_folder() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::open_own(folder.path()).await.unwrap();
    let count = |name| fs::read_dir(folder.path().join(name)).unwrap().count();
    let (mut written, blobs) = (Vec::new(), || count("log/blobs") + count("log/notes/blobs"));
    for size in [0, 1, 3070, 3071, 3072, 16_000, 200_000, 6 << 20].into_iter().chain([20_000; 50]) {
        let (serial, redo) = (committed(0).id.serial(), (0..size).map(|i| (i % 251) as u8).collect::<Vec<_>>());
        log.write(Wait::Durable, |batch| batch.decide(&shard("a"), &serial, &redo)).await;
        assert_eq!(blobs(), 0, "after {size} bytes");
        written.push((serial, redo));
    }
    let id = log.id().clone();
    drop(log);

    let log = Log::open_own(folder.path()).await.unwrap();
    assert_eq!((log.id(), blobs()), (&id, 0));
    assert_eq!(log.decisions(&shard("a")).await.unwrap().len(), written.len());
    for (serial, redo) in written {
        let whole = if redo.is_empty() { Decision::Marked } else { Decision::Redo(redo) };
        assert!(log.decision(&shard("a"), &serial).await.unwrap() == Some(whole));
        log.write(Wait::Visible, |batch| batch.forget(&shard("a"), &serial)).await;
    }
    assert_eq!(log.unfinished().await.unwrap(), []);
}

#[tokio::test]
async fn a_snapshot_keeps_its_moment_through_later_writes_and_checkpoints() {
    let (folder, copy, random) =
        (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
    let store = LocalStore::open(&folder.path().join("log")).unwrap();
    let everything = || Scan { keys: String::new().."~".into(), limit: usize::MAX, backwards: false };
    let mut change_much = async || {
        for _ in 0..3 * CHECKPOINT_BYTES / 4000 {
            let (key, size) = (format!("k/{}", random.random_range(0..500)), random.random_range(0..12_000));
            let change = if size < 2000 { Change::Delete(key) } else { Change::Put(key, vec![random.random(); size]) };
            store.write(vec![change], Wait::Durable).await;
        }
    };
    change_much().await;
    let (snapshot, then) = (store.snapshot().unwrap(), store.scan(everything()).await.unwrap());
    assert!(store.snapshot().is_err_and(|error| error.code == Code::InProgress));
    change_much().await;
    snapshot.copy_into(copy.path()).unwrap();
    assert!(store.scan(everything()).await.unwrap() != then && store.snapshot().is_ok());
    assert!(LocalStore::open(&copy.path().join("log")).unwrap().scan(everything()).await.unwrap() == then);
}

#[tokio::test]
async fn a_kill_during_an_earlier_open_does_not_block_the_next() {
    let folder = tempfile::tempdir().unwrap();
    let id = Log::open_own(folder.path()).await.unwrap().id().clone();
    for database in ["log", "log/notes"] {
        fs::write(folder.path().join(database).join("snap.0000000000000060.generating"), "half").unwrap();
    }
    assert_eq!(Log::open_own(folder.path()).await.unwrap().id(), &id);
}

#[tokio::test]
async fn a_kill_during_the_first_open_does_not_block_the_next() {
    let (whole, folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    drop(LocalStore::open(whole.path()).unwrap());
    let conf = fs::read(whole.path().join("conf")).unwrap();
    fs::write(folder.path().join("conf"), &conf[..conf.len() - 4]).unwrap();
    assert_eq!(contents(folder.path()).await, []);
}

fn everything() -> Scan {
    Scan { keys: "a".into().."~".into(), limit: usize::MAX, backwards: false }
}

async fn contents(folder: &Path) -> Vec<(String, Vec<u8>)> {
    LocalStore::open(folder).unwrap().scan(everything()).await.unwrap()
}

/// Waits until a dropped store's threads have ended.
fn closed(folder: &Path) {
    File::open(folder.join("lock")).unwrap().lock().unwrap();
}

/// The files of one sled database, without its snapshot.
#[derive(Clone)]
struct Image([Vec<u8>; 2]);

impl Image {
    fn of(folder: &Path) -> Self {
        Self(["conf", "db"].map(|name| fs::read(folder.join(name)).unwrap()))
    }

    fn len(&self) -> usize {
        self.0[1].len()
    }

    /// A power cut leaves some prefix of a file that has only grown.
    fn cut(&self, end: usize) -> Self {
        Self([self.0[0].clone(), self.0[1][..end].to_vec()])
    }
}

fn restored(entries: &Image, wal: &Image) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (path, Image([conf, db])) in [(folder.path().to_owned(), entries), (folder.path().join("notes"), wal)] {
        fs::create_dir_all(&path).unwrap();
        fs::write(path.join("conf"), conf).and_then(|()| fs::write(path.join("db"), db)).unwrap();
    }
    folder
}

/// Forty writes, each to three keys, within a record or over several. Gives what there was after each.
async fn write_in_threes(folder: &Path) -> Vec<Vec<(String, Vec<u8>)>> {
    let (store, mut states) = (LocalStore::open(folder).unwrap(), vec![Vec::new()]);
    for number in 0..40_u8 {
        let size = [1, 1, 1, 5000, 1, 1, 20_000][usize::from(number % 7)];
        let mut changes = vec![Change::Put(format!("a{number}"), vec![number; size])];
        changes.extend([Change::Put("b".into(), vec![number]), Change::Delete(format!("a{}", number / 2 + 1))]);
        store.write(changes, Wait::Durable).await;
        states.push(store.scan(everything()).await.unwrap());
    }
    drop(store);
    closed(folder);
    states
}

#[tokio::test]
async fn a_wal_that_is_truncated_anywhere_holds_whole_writes_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let states = write_in_threes(folder.path()).await;
    let (entries, wal) = (Image::of(folder.path()), Image::of(&folder.path().join("notes")));
    let (mut seen, start) = (Vec::new(), 200);
    for end in (start..wal.len()).step_by(wal.len() / 300) {
        let copy = restored(&entries, &wal.cut(end));
        let store = LocalStore::open(copy.path()).unwrap();
        let mut found = store.scan(everything()).await.unwrap();
        seen.push(states.iter().position(|state| *state == found).unwrap_or_else(|| panic!("cut at {end}")));
        // The next write must not complete one that was cut short.
        store.write(vec![Change::Put("c".into(), Vec::new())], Wait::Durable).await;
        drop(store);
        found.push(("c".into(), Vec::new()));
        assert!(contents(copy.path()).await == found, "cut at {end}");
    }
    assert!(seen.is_sorted() && BTreeSet::from_iter(&seen).len() > 10, "{seen:?}");
}

#[tokio::test]
async fn a_checkpoint_that_is_interrupted_anywhere_is_completed() {
    let folder = tempfile::tempdir().unwrap();
    let states = write_in_threes(folder.path()).await;
    let (before, wal) = (Image::of(folder.path()), Image::of(&folder.path().join("notes")));
    drop(LocalStore::open(folder.path()).unwrap());
    closed(folder.path());
    let after = Image::of(folder.path());
    assert!(after.len() > before.len() + 50_000, "a start runs a checkpoint");
    for end in (before.len()..after.len()).rev().step_by(after.len() / 150) {
        assert!(contents(restored(&after.cut(end), &wal).path()).await == states[40], "cut at {end}");
    }
}

#[tokio::test]
async fn reads_match_a_map_through_checkpoints_and_restarts() {
    let (folder, random) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
    let (mut model, mut bytes) = (BTreeMap::new(), 0);
    let key = |random: &mut StdRng| format!("k{}", random.random_range(0..400));
    for _ in 0..3 {
        let store = LocalStore::open(folder.path()).unwrap();
        for _ in 0..600 {
            let mut changes = Vec::new();
            for _ in 0..random.random_range(0..6) {
                let (key, size) = (key(random), [0, 40, 3072, 10_000][random.random_range(0..4)]);
                if random.random_bool(0.3) {
                    model.remove(&key);
                    changes.push(Change::Delete(key));
                } else {
                    let value = vec![random.random(); size];
                    model.insert(key.clone(), value.clone());
                    changes.push(Change::Put(key, value));
                    bytes += size;
                }
            }
            store.write(changes, if random.random_bool(0.2) { Wait::Durable } else { Wait::Visible }).await;
            let (keys, limit, backwards) = (key(random)..key(random), random.random_range(0..30), random.random());
            let mut expected = Vec::from_iter(model.iter().filter(|(key, _)| keys.contains(*key)));
            if backwards {
                expected.reverse();
            }
            assert_eq!(store.get(keys.start.clone()).await.unwrap().as_ref(), model.get(&keys.start));
            let found = store.scan(Scan { keys, limit, backwards }).await.unwrap();
            assert!(found.iter().map(|(key, value)| (key, value)).eq(expected.into_iter().take(limit)));
        }
    }
    assert!(bytes > 9 * CHECKPOINT_BYTES && contents(folder.path()).await == Vec::from_iter(model));
}

/// Writes keys until `bytes` have been written. Each key is removed again at once, as a decision is.
async fn churn(folder: &Path, bytes: usize) {
    let store = LocalStore::open(folder).unwrap();
    for number in 0..bytes / 20_000 {
        let changes = vec![Change::Put(format!("a{number}"), vec![7; 20_000]), Change::Delete(format!("a{number}"))];
        store.write(changes, Wait::Durable).await;
    }
    drop(store);
    closed(folder);
}

#[tokio::test]
async fn what_is_soon_removed_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    churn(folder.path(), 60 * CHECKPOINT_BYTES).await;
    let (entries, wal) = (Image::of(folder.path()).len(), Image::of(&folder.path().join("notes")).len());
    assert!(entries < CHECKPOINT_BYTES && wal < 30 * CHECKPOINT_BYTES, "{entries} and {wal} bytes");
}

#[tokio::test]
async fn a_log_that_was_copied_in_part_or_at_two_moments_is_refused() {
    let (folder, mut images) = (tempfile::tempdir().unwrap(), Vec::new());
    for _ in 0..2 {
        churn(folder.path(), 10 * CHECKPOINT_BYTES).await;
        images.push((Image::of(folder.path()), Image::of(&folder.path().join("notes"))));
    }
    let error = |copy: &Path| LocalStore::open(copy).err().map(|error| error.to_string()).unwrap_or_default();
    for (entries, wal) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let error = error(restored(&images[entries].0, &images[wal].1).path());
        assert!(if entries == wal { error.is_empty() } else { error.contains("different moments") }, "{error}");
    }
    fs::remove_dir_all(folder.path().join("notes")).unwrap();
    for _ in 0..2 {
        assert!(error(folder.path()).contains("it has lost `notes`"));
    }
}

//! Runs one test suite against both kinds of log, and then tests what only a shared log does.

#[path = "../../tests/integration/harness/database.rs"]
#[allow(dead_code, reason = "the integration tests use the rest")]
mod database;

use super::tests::{committed, now, shard};
use super::*;
use crate::config;
use crate::protocol::Vote;
use database::{Engine, Server};
use futures_util::future::{FutureExt, join_all};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::value::RawValue;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// How long a test waits to see that something does not happen.
const A_WHILE: Duration = Duration::from_millis(300);

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let held = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(Duration::from_secs(90), held).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"));
}

enum Place {
    Sled(tempfile::TempDir),
    Postgres(Server),
}

fn settings(server: &Server) -> config::SharedLog {
    toml::from_str(&format!("url = '{}'\nnode_timeout = '5m'", server.admin_url())).unwrap()
}

impl Place {
    async fn open(&self) -> Log {
        match self {
            Self::Sled(folder) => Log::open_own(folder.path()).await.unwrap(),
            Self::Postgres(server) => Log::join(&settings(server)).await.unwrap(),
        }
    }

    async fn reopen(&mut self, log: Log) -> Log {
        drop(log);
        if let Self::Postgres(server) = self {
            server.kill();
            server.start().await;
        }
        self.open().await
    }
}

macro_rules! on_both {
    ($($test:ident),+ $(,)?) => { $(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn in_sled() {
                $test(Place::Sled(tempfile::tempdir().unwrap())).await
            }

            #[tokio::test]
            #[ignore = "needs database servers: use tests/run"]
            async fn in_postgres() {
                $test(Place::Postgres(Server::new(Engine::Postgres).await)).await
            }
        }
    )+ };
}

on_both!(
    random_writes_and_scans_agree_with_a_sorted_map_also_after_a_restart,
    a_batch_shows_whole_or_not_at_all,
    a_write_has_its_place_from_its_first_poll,
    a_shard_sees_only_its_own_decisions,
    trimming_keeps_what_is_recent_or_unfinished,
    a_lock_has_one_holder_and_is_freed_by_a_waiter_that_leaves,
);

fn everything() -> Scan {
    under("k")
}

/// Makes keys whose byte order differs from their order in any language's collation.
fn random_key(random: &mut StdRng) -> String {
    let parts = ["a", "B", "/", "-", "0", "é", " ", "*", "_", "'", "\\", "%", "😀"];
    (0..random.random_range(1..4)).fold("k/".into(), |key: String, _| key + parts[random.random_range(0..parts.len())])
}

async fn random_writes_and_scans_agree_with_a_sorted_map_also_after_a_restart(mut place: Place) {
    let (random, mut log, mut model) = (&mut StdRng::seed_from_u64(1), place.open().await, BTreeMap::new());
    let id = log.id().clone();
    for round in 0..150 {
        let mut changes = Vec::new();
        for key in BTreeSet::from_iter((0..random.random_range(0..8)).map(|_| random_key(random))) {
            let size = [0, 1, 100, 3072, 20_000, 1 << 20][random.random_range(0..if round % 20 == 0 { 6 } else { 5 })];
            let value = random.random_bool(0.7).then(|| vec![random.random::<u8>(); size]);
            changes.push(
                value.clone().map_or_else(|| Change::Delete(key.clone()), |value| Change::Put(key.clone(), value)),
            );
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        log.store.write(changes, if round % 3 == 2 { Wait::Durable } else { Wait::Visible }).await;
        if round % 75 == 74 {
            log = place.reopen(log).await;
        }
        let [one, other] = [(); 2].map(|()| random_key(random));
        let (keys, limit, backwards) = (
            one.clone().min(other.clone())..one.clone().max(other.clone()),
            random.random_range(0..20),
            random.random(),
        );
        let mut expected = Vec::from_iter(model.range(keys.clone()).map(|(key, value)| (key.clone(), value.clone())));
        if backwards {
            expected.reverse();
        }
        expected.truncate(limit);
        assert_eq!(
            log.store.keys(Scan { keys: keys.clone(), limit, backwards }).await.unwrap(),
            Vec::from_iter(expected.iter().map(|(key, _)| key.clone()))
        );
        assert!(log.store.scan(Scan { keys, limit, backwards }).await.unwrap() == expected);
        assert!(
            log.store.get_each(vec![one.clone(), other.clone()]).await.unwrap()
                == [one, other].map(|key| model.get(&key).cloned())
        );
    }
    assert!(model.len() > 100 && log.store.scan(everything()).await.unwrap() == Vec::from_iter(model));
    assert_eq!(*log.id(), id);
}

async fn a_batch_shows_whole_or_not_at_all(place: Place) {
    let log = &place.open().await;
    let write = async |writer: u8| {
        for _ in 0..40 {
            log.store
                .write(
                    ["k/a", "k/b", "k/c"].map(|key| Change::Put(key.into(), vec![writer; 4000])).into(),
                    Wait::Durable,
                )
                .await;
            let all = log.store.scan(everything()).await.unwrap();
            assert!(all.len() == 3 && all.iter().all(|(_, value)| *value == all[0].1));
        }
    };
    join_all((0..6).map(write)).await;
}

async fn a_write_has_its_place_from_its_first_poll(place: Place) {
    let log = place.open().await;
    let enrol = |id: &'static str| log.write(Wait::Durable, move |batch| batch.enrol(&shard(id), 1));
    let mut first = std::pin::pin!(enrol("first"));
    let _ = first.as_mut().now_or_never();
    enrol("second").await;
    assert_eq!(log.starts(&shard("first")).await.unwrap(), Some(1));
}

async fn a_shard_sees_only_its_own_decisions(place: Place) {
    let log = place.open().await;
    for id in ["eu-2", "eu0", "eu_"] {
        log.write(Wait::Visible, |batch| batch.decide(&shard(id), &committed(0).id.serial(), &[])).await;
    }
    assert!(log.decisions(&shard("eu")).await.unwrap().is_empty());
}

async fn trimming_keeps_what_is_recent_or_unfinished(place: Place) {
    let log = place.open().await;
    let mut all = [1, 2, 23, 25, 26, 27].map(committed);
    (all[5].commit_group, all[5].votes) = (Some(all[4].id.clone()), [(shard("a"), Vote::Prepared)].into());
    let key = |history: &History| Digest::of(history.id.as_ref());
    log.write(Wait::Visible, |batch| {
        for history in &all {
            let results = RawValue::from_string("[]".into()).unwrap();
            batch.record(history);
            let reply = KeptReply { id: history.id.clone(), fingerprint: key(history), shards: Vec::new(), results };
            batch.keep_reply(&key(history), &reply);
        }
        batch.decide(&shard("a"), &all[4].id.serial(), &[]);
    })
    .await;

    log.trim(now(), &crate::config::Transactions { history_records: 2, ..Default::default() }).await.unwrap();

    let left: Vec<_> = log.history_before(None, 10).await.unwrap().into_iter().map(|history| history.id).collect();
    assert_eq!(left, [0, 1, 4, 5].map(|index| all[index].id.clone()));
    for (history, kept) in all.iter().zip([true, true, true, false, false, false]) {
        assert_eq!(log.reply(&key(history)).await.unwrap().is_some(), kept);
    }
}

async fn assert_excludes(one: &Log, other: &Log) {
    let held = one.lock("name").await.unwrap();
    assert!(timeout(A_WHILE, other.lock("name")).await.is_err());
    other.lock("another").await.unwrap();
    drop(held);
    drop(other.lock("name").await.unwrap());
    one.lock("name").await.unwrap();
}

async fn a_lock_has_one_holder_and_is_freed_by_a_waiter_that_leaves(place: Place) {
    let log = place.open().await;
    assert_excludes(&log, &log).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_expelled_node_loses_its_locks_and_writes_no_more() {
    let place = Place::Postgres(Server::new(Engine::Postgres).await);
    let (one, other) = tokio::join!(place.open(), place.open());
    assert_eq!(one.id(), other.id());
    assert_excludes(&one, &other).await;

    let (_held, [expelled, survivor]) =
        (one.lock("name").await.unwrap(), [&one, &other].map(|log| log.shared().unwrap()));
    assert!(!survivor.expel(expelled.node, Some(-1)).await.unwrap(), "it has shown a later beat");
    let write = async |number: usize| {
        for key in (0..).map(|round| format!("k/{number}/{round}")) {
            one.store.write(vec![Change::Put(key, Vec::new())], Wait::Durable).await;
        }
    };
    let expel = async {
        eventually("it writes", async || other.store.keys(everything()).await.unwrap().len() > 50).await;
        assert!(survivor.expel(expelled.node, None).await.unwrap());
        let last_word = other.store.keys(everything()).await.unwrap();
        tokio::join!(expelled.expelled(), sleep(A_WHILE));
        assert_eq!(other.store.keys(everything()).await.unwrap(), last_word);
    };
    tokio::select! {
        _ = join_all((0..4).map(write)) => unreachable!(),
        () = expel => {}
    }
    other.lock("name").await.unwrap();
    assert!(expelled.version().await.is_err() && survivor.roster().await.unwrap().departed.contains(&expelled.node));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_move_copies_every_record() {
    let (folder, server, random) =
        (tempfile::tempdir().unwrap(), Server::new(Engine::Postgres).await, &mut StdRng::seed_from_u64(2));
    let own = Log::open_own(folder.path()).await.unwrap();
    for size in 0..1500 {
        own.store.write(vec![Change::Put(random_key(random), vec![7; size * 5])], Wait::Visible).await;
    }
    let (id, records) = (own.id().clone(), own.store.scan(everything()).await.unwrap());
    drop(own);
    assert_eq!(move_log(folder.path(), &settings(&server), Batch::default()).await.unwrap(), Some(records.len() + 1));
    let shared = Log::join(&settings(&server)).await.unwrap();
    assert!(*shared.id() == id && records.len() > 400 && shared.store.scan(everything()).await.unwrap() == records);

    let another = tempfile::tempdir().unwrap();
    drop(Log::open_own(another.path()).await.unwrap());
    let refusal = move_log(another.path(), &settings(&server), Batch::default()).await.unwrap_err();
    assert!(refusal.to_string().contains("already holds a log"), "{refusal}");
    assert_eq!(Log::open_own(another.path()).await.unwrap().moved_to().await.unwrap(), None);
}

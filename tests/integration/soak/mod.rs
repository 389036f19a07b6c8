//! Mixed load through kills, cuts and stalls. `SOAK_SECONDS` makes it longer; see `tests/soak`.

mod load;

use crate::harness::Engine::{MariaDb, Postgres, Sqlite};
use crate::harness::bank::{self, OPENING};
use crate::harness::database::free_port;
use crate::harness::events::{handler, webhook};
use crate::harness::{Cluster, Cut, Link, Service, eventually, guests, wasm};
use load::{ACCOUNTS, Load};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const USUAL_SECONDS: u64 = 30;
/// From this length on, retention has long applied in the second third.
const LEVELS_OFF_SECONDS: u64 = 900;
const MAX_MEGABYTES: u64 = 200;
/// Keys outlast a client's patience.
const CONFIG: &str = "tables.handled = { key = 'place', strategy = 'modulo' }
    tables.steps = { key = 'place', strategy = 'hash' }
    transactions.breaker_timeout = '2s'
    transactions.key_retention = '2m'
    transactions.history_retention = '1m'
    sagas = { retention = '2m', step_timeout = '6s', max_attempts = 10000, backoff = '50ms', max_backoff = '1s' }
    events = { retention = '1m', max_attempts = 10000, backoff = '50ms', max_backoff = '1s' }
    plugins.h.tables = ['handled']
    plugins.own.tables = ['steps']\n";
const SCHEMA: &str = "CREATE TABLE handled (place BIGINT NOT NULL, name VARCHAR(40) NOT NULL);
    CREATE TABLE steps (place BIGINT NOT NULL, name VARCHAR(40) NOT NULL, step BIGINT NOT NULL)";

/// The server's peak memory, the data folder's kilobytes, and the rows of the `shardwright_*` tables that can grow.
type Sizes = [u64; 3];

fn kilobytes(path: &Path) -> u64 {
    let within = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| kilobytes(&entry.path()));
    path.metadata().map_or(0, |about| about.blocks() / 2) + within.sum::<u64>()
}

async fn sizes(cluster: &Cluster) -> Sizes {
    let counts =
        ["commits", "outbox", "events", "inbox"].map(|table| format!("(SELECT count(*) FROM shardwright_{table})"));
    let rows = cluster.on_every_shard(&format!("SELECT {}", counts.join(" + "))).await.concat();
    [
        cluster.megabytes("VmHWM"),
        kilobytes(&cluster.path("data")),
        rows.iter().map(|count| count.parse::<u64>().unwrap()).sum(),
    ]
}

async fn do_harm(cluster: &mut Cluster, links: &[Link], random: &mut StdRng, may_kill: bool) -> &'static str {
    let (shard, pause) = (random.random_range(0..links.len()), Duration::from_millis(random.random_range(0..3000)));
    match random.random_range(u8::from(!may_kill)..5) {
        0 => {
            cluster.start().await;
            "kills of the runtime"
        }
        1 => {
            cluster.server(shard).kill();
            sleep(pause).await;
            cluster.server(shard).start().await;
            "kills of a database"
        }
        2 => {
            links[shard].freeze(true);
            sleep(pause).await;
            links[shard].freeze(false);
            "stalls of all connections to a shard"
        }
        _ => {
            let cut = [Cut::LoseRequest, Cut::LoseAnswer, Cut::Stall].choose(random).unwrap();
            links[shard].cut_at(["PREPARE ", "COMMIT", "shardwright_commits"].choose(random).unwrap(), *cut);
            "connections cut or stalled"
        }
    }
}

async fn check_outcomes(cluster: &Cluster, load: &Load, delivered: BTreeSet<String>) {
    assert!(
        BTreeSet::from_iter(bank::audit_of(cluster, ACCOUNTS).await) == *load.transfers.lock(),
        "the transfers differ"
    );
    let mut handled = cluster.on_every_shard("SELECT name FROM handled").await.concat();
    handled.sort();
    assert!(handled.iter().eq(load.events.lock().iter()), "the handler has not had each event once");
    assert!(delivered == *load.events.lock(), "the webhook has not had just the committed events");
    let mut found = BTreeMap::<String, Vec<i64>>::new();
    for row in cluster.on_every_shard("SELECT name, step FROM steps").await.concat() {
        let (name, step) = row.split_once(' ').unwrap();
        found.entry(name.into()).or_default().push(step.parse().unwrap());
    }
    for (name, completed) in load.sagas.lock().iter() {
        let mut steps = found.remove(name).unwrap_or_default();
        steps.sort();
        assert_eq!(steps, if *completed { [1, 2] } else { [-1, 1] }, "saga {name}");
    }
    assert!(found.is_empty(), "nobody has started {found:?}");
    let status = cluster.api.get("/admin/status").await.ok();
    assert_eq!(["unfinished_sagas", "event_backlog", "dead_letters"].map(|field| status[field].as_u64()), [Some(0); 3]);
    cluster.api.all_clear().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn nothing_is_lost_doubled_or_left_stuck() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(USUAL_SECONDS, |seconds| seconds.parse().unwrap());
    let service = Service::start().await;
    let config = format!("{}{CONFIG}{}{}", bank::TABLES, handler("h", "t"), webhook("w", "t", &service));
    let mut cluster = Cluster::prepare(&[Postgres, MariaDb, Sqlite], &config).await;
    cluster.listen = format!("127.0.0.1:{}", free_port());
    let links = [Link::insert(&mut cluster, 0).await, Link::insert(&mut cluster, 1).await];
    let plugins = [("own", wasm::prebuilt("sql")), ("h", guests::handler().into())];
    for (name, code) in plugins.clone() {
        cluster.api.put_plugin(name, code).await.ok();
    }
    cluster.api.schema(&format!("{}; {SCHEMA}", bank::SCHEMA)).await.ok();
    let accounts = Vec::from_iter((0..ACCOUNTS).map(|id| format!("({id}, {OPENING})")));
    cluster.api.sql(&format!("INSERT INTO accounts VALUES {}", accounts.join(", ")), json!([])).await.ok();

    let ((load, mut clients), random, start) =
        (Load::start(&cluster.api, plugins), &mut StdRng::seed_from_u64(1), Instant::now());
    let (mut harms, mut peaks, mut delivered) = (BTreeMap::<_, u32>::new(), [Sizes::default(); 3], BTreeSet::new());
    let mut take_deliveries = || {
        let name = |event: &serde_json::Value| event["data"].as_str().unwrap().split('\'').nth(1).unwrap().to_owned();
        delivered.extend(service.take_events().iter().map(name));
    };
    while let third @ 0..3 = (3 * start.elapsed().as_secs() / seconds) as usize {
        sleep(Duration::from_millis(random.random_range(500..seconds.min(80) * 100))).await;
        assert!(clients.try_join_next().is_none(), "a client has failed");
        assert!(!cluster.log().contains("panicked"));
        peaks[third].iter_mut().zip(sizes(&cluster).await).for_each(|(peak, size)| *peak = size.max(*peak));
        take_deliveries();
        // The last third of a long run has one process, so that a leak would show.
        *harms
            .entry(do_harm(&mut cluster, &links, random, third < 2 || seconds < LEVELS_OFF_SECONDS).await)
            .or_default() += 1;
    }
    links.iter().for_each(|link| link.cut_at("no such statement", Cut::LoseRequest));
    load.is_over.store(true, SeqCst);
    clients.join_all().await;
    eventually("the shards are back", async || cluster.api.get("/ready").await.status == 200).await;
    cluster.api.drain("h").await;
    cluster.api.drain("w").await;
    take_deliveries();
    check_outcomes(&cluster, &load, delivered).await;

    let counts = [
        load.transfers.lock().len(),
        load.sagas.lock().len(),
        load.events.lock().len(),
        load.reads.load(SeqCst),
        load.swaps.load(SeqCst),
    ];
    println!("Transfers, sagas, events, whole reads and plugin swaps in {seconds} s: {counts:?}\nThrough: {harms:?}");
    println!("In each third, the peaks of memory in MB, the data folder in KiB, and shardwright_* rows: {peaks:?}");
    assert!(!counts.contains(&0));
    if seconds >= LEVELS_OFF_SECONDS {
        assert!(peaks.iter().all(|[megabytes, ..]| *megabytes < MAX_MEGABYTES));
        assert!(
            peaks[2].iter().zip(peaks[1]).all(|(last, before)| *last < before + before / 2),
            "something keeps growing"
        );
    }
}

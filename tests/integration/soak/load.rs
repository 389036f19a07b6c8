//! The soak's clients. Each resends with its key until it has an outcome, and notes that.

use crate::harness::bank::{OPENING, transfer};
use crate::harness::events::publish;
use crate::harness::open::total;
use crate::harness::{Api, PATIENCE, Reply};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

pub const ACCOUNTS: i64 = 600;
const WRITERS: u64 = 12;
const SAGA_CLIENTS: u64 = 4;

pub struct Load {
    api: Api,
    pub is_over: AtomicBool,
    pub transfers: Mutex<BTreeSet<String>>,
    pub events: Mutex<BTreeSet<String>>,
    /// With whether it has completed.
    pub sagas: Mutex<BTreeMap<String, bool>>,
    pub reads: AtomicUsize,
    pub swaps: AtomicUsize,
}

/// The same plugin with another digest: a custom section ends it.
fn version_of(plugin: &[u8], number: u32) -> Vec<u8> {
    [plugin, &[0, 6, 1, b'v'], &number.to_be_bytes()].concat()
}

impl Load {
    pub fn start(api: &Api, plugins: [(&'static str, Vec<u8>); 2]) -> (Arc<Self>, JoinSet<()>) {
        let (is_over, transfers, events, sagas, reads, swaps) = Default::default();
        let load = Arc::new(Self { api: api.clone(), is_over, transfers, events, sagas, reads, swaps });
        let mut clients = JoinSet::new();
        (0..WRITERS).for_each(|client| drop(clients.spawn(load.clone().transact(client))));
        (WRITERS..WRITERS + SAGA_CLIENTS).for_each(|client| drop(clients.spawn(load.clone().run_sagas(client))));
        clients.spawn(load.clone().read());
        clients.spawn(load.clone().swap(plugins));
        (load, clients)
    }

    fn until_over(&self) -> impl Iterator<Item = u32> {
        (0..).take_while(|_| !self.is_over.load(SeqCst))
    }

    async fn ask(&self, path: &str, body: &Value, key: &str) -> Reply {
        let start = Instant::now();
        loop {
            let reply = self.api.send(self.api.posting(path, body).header("idempotency-key", key)).await;
            match reply {
                Some(reply) if ![202, 503].contains(&reply.status) && reply.body["error"]["retryable"] != true => {
                    return reply;
                }
                last => assert!(start.elapsed() < PATIENCE, "{body} is stuck: {:?}", last.map(|reply| reply.text)),
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn transact(self: Arc<Self>, client: u64) {
        let random = &mut StdRng::seed_from_u64(client);
        for number in self.until_over() {
            let (name, [from, to]) = (format!("{client}-{number}"), [(); 2].map(|()| random.random_range(0..ACCOUNTS)));
            let (is_covered, publishes) = (random.random_bool(0.98), random.random_bool(0.2));
            let mut body = transfer(&name, from, to, if is_covered { 1 } else { ACCOUNTS * OPENING + 1 });
            body["timeout_ms"] = json!(6000);
            let event = publish("t", from, format!("INSERT INTO handled VALUES ({to}, '{name}')"));
            body["operations"].as_array_mut().unwrap().extend(publishes.then_some(event));
            let reply = self.ask("/v1/transactions", &body, &name).await;
            if is_covered {
                reply.ok();
                self.events.lock().extend(publishes.then(|| name.clone()));
                self.transfers.lock().insert(name);
            } else {
                reply.refused(409, "unexpected_row_count", "met 0");
            }
        }
    }

    async fn run_sagas(self: Arc<Self>, client: u64) {
        let random = &mut StdRng::seed_from_u64(client);
        for number in self.until_over() {
            let (name, completes) = (format!("{client}-{number}"), random.random_bool(0.9));
            let mut step = |step: i64, rows: u8| {
                let place = random.random_range(0..ACCOUNTS);
                let note = |step: i64, rows| json!([{"sql": "INSERT INTO steps VALUES ($1, $2, $3)", "params": [place, name, step], "expect_rows": rows}]);
                let operation = if random.random_bool(0.5) { "sql" } else { "own" };
                json!({"operation": operation, "input": {"commit": note(step, rows), "rollback": note(-step, 1)}})
            };
            let body = json!({"type": "soak", "steps": [step(1, 1), step(2, if completes { 1 } else { 2 })]});
            let saga = self.ask("/v1/sagas", &body, &name).await.body;
            assert_eq!(saga["state"], if completes { "completed" } else { "compensated" }, "{saga}");
            self.sagas.lock().insert(name, completes);
        }
    }

    async fn read(self: Arc<Self>) {
        for _ in self.until_over() {
            let all = self
                .ask("/v1/query", &json!({"sql": "SELECT balance FROM accounts", "timeout_ms": 6000}), "read")
                .await
                .ok();
            assert_eq!((all["rows"].as_array().unwrap().len() as i64, total(&all)), (ACCOUNTS, ACCOUNTS * OPENING));
            self.reads.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn swap(self: Arc<Self>, plugins: [(&'static str, Vec<u8>); 2]) {
        for (number, (name, code)) in self.until_over().zip(plugins.iter().cycle()) {
            let put = self.api.request(reqwest::Method::PUT, &format!("/admin/plugins/{name}"));
            if let Some(reply) = self.api.send(put.bearer_auth(&self.api.token).body(version_of(code, number))).await {
                reply.ok();
                self.swaps.fetch_add(1, SeqCst);
            }
            tokio::time::sleep(Duration::from_secs(3)).await;
        }
    }
}

//! Clients that transfer and read all the while, as clients should: they resend with their keys, to any server.

use super::bank::{ACCOUNTS, OPENING, transfer};
use super::open::total;
use super::{Api, Cluster, Reply, bank, eventually};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use tokio::task::JoinHandle;

const WRITERS: u64 = 4;
const READERS: u64 = 2;
/// A client gives a frozen server up after this, and turns to another.
const WAIT: Duration = Duration::from_secs(2);
const MAX_TRIES: usize = 2000;

#[derive(Default)]
struct Shared {
    apis: Mutex<Vec<Api>>,
    is_over: AtomicBool,
    committed: Mutex<BTreeSet<String>>,
    sent: Mutex<Vec<(String, Value)>>,
    reads: AtomicUsize,
}

pub struct Traffic {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
}

impl Shared {
    /// Until an answer comes that is neither passing nor in doubt.
    async fn ask(&self, random: &mut StdRng, path: &str, body: &Value, key: Option<&str>) -> Reply {
        for _ in 0..MAX_TRIES {
            let api = self.apis.lock().choose(random).unwrap().clone();
            let headers = key.map(|key| ("idempotency-key".parse().unwrap(), key.parse().unwrap()));
            let sent = api.send(api.posting(path, body).headers(headers.into_iter().collect()));
            match tokio::time::timeout(WAIT, sent).await {
                Ok(Some(reply)) if reply.status != 503 && reply.body["error"]["retryable"] != true => return reply,
                _ => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
        panic!("{body} never got an answer");
    }

    async fn write(self: Arc<Self>, client: u64) {
        let random = &mut StdRng::seed_from_u64(client);
        for number in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let (name, [from, to]) = (format!("{client}-{number}"), [(); 2].map(|()| random.random_range(0..ACCOUNTS)));
            // No account runs dry, so a missed row cannot pass for a lack of money.
            let body = transfer(&name, from, to, 1);
            self.sent.lock().push((name.clone(), body.clone()));
            self.ask(random, "/v1/transactions", &body, Some(&name)).await.ok();
            self.committed.lock().insert(name);
        }
    }

    async fn read(self: Arc<Self>, client: u64) {
        let random = &mut StdRng::seed_from_u64(client);
        while !self.is_over.load(SeqCst) {
            let all = self.ask(random, "/v1/query", &json!({"sql": "SELECT balance FROM accounts"}), None).await.ok();
            assert_eq!((all["rows"].as_array().unwrap().len() as i64, total(&all)), (ACCOUNTS, ACCOUNTS * OPENING));
            let sql = "SELECT balance - coalesce((SELECT sum(amount) FROM ledger WHERE account = $1), 0) = $2 FROM accounts WHERE id = $1";
            let one = json!({"sql": sql, "params": [random.random_range(0..ACCOUNTS), OPENING]});
            let rows = self.ask(random, "/v1/query", &one, None).await.ok()["rows"].take();
            assert!(rows == json!([[true]]) || rows == json!([[1]]), "{one} gave {rows}");
            self.reads.fetch_add(1, SeqCst);
        }
    }
}

impl Traffic {
    pub fn start(apis: Vec<Api>) -> Self {
        let shared = Arc::new(Shared { apis: apis.into(), ..Shared::default() });
        let writers = (0..WRITERS).map(|client| tokio::spawn(shared.clone().write(client)));
        let readers = (0..READERS).map(|client| tokio::spawn(shared.clone().read(WRITERS + client)));
        Self { clients: writers.chain(readers).collect(), shared }
    }

    /// For servers that have other ports now.
    pub fn turn_to(&self, apis: Vec<Api>) {
        *self.shared.apis.lock() = apis;
    }

    /// Waits for so many more transfers, and for some reads.
    pub async fn goes_on(&self, transfers: usize) {
        let counts = || (self.shared.committed.lock().len(), self.shared.reads.load(SeqCst));
        let (written, read) = counts();
        eventually("the clients go on", async || {
            assert!(!self.clients.iter().any(JoinHandle::is_finished), "a client has failed");
            counts().0 >= written + transfers && counts().1 >= read + 3
        })
        .await;
    }

    pub fn committed(&self) -> BTreeSet<String> {
        self.shared.committed.lock().clone()
    }

    /// Each transfer that has been sent, as the name that is also its key, and its request.
    pub fn sent(&self) -> Vec<(String, Value)> {
        self.shared.sent.lock().clone()
    }

    /// Asserts that the shards have just the transfers that were acknowledged, each whole and once.
    pub async fn finish(mut self, cluster: &Cluster) {
        self.shared.is_over.store(true, SeqCst);
        for client in self.clients.drain(..) {
            client.await.unwrap();
        }
        let found = BTreeSet::from_iter(bank::audit(cluster).await);
        assert_eq!(found, *self.shared.committed.lock());
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.clients.iter().for_each(JoinHandle::abort);
    }
}

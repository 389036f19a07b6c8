//! The log in PostgreSQL, which several nodes share.

mod database;
mod members;
mod moving;
mod reader;
mod writer;

pub use members::{Card, Roster};
pub use moving::move_log;
pub use reader::Reader;

use super::records::{decode, encode};
use super::store::{Change, Scan, Store, Wait};
use crate::config;
use crate::error::{Error, Result};
use crate::ids::{LogId, NodeId};
use crate::servers::postgres::await_standbys;
use crate::servers::{Epoch, UnsafeSettings};
use database::{Database, Line, PATIENCE};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use writer::Request;

/// A version of the shared state. A new primary may use a number again that the old one had shown and not yet replicated.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(Epoch, i64);

/// Why the log is out of reach.
#[derive(Default)]
struct Trouble {
    beating: Option<Error>,
    writing: Option<Error>,
    expelled: Option<Error>,
}

impl Trouble {
    fn cause(&self) -> Option<&Error> {
        self.expelled.as_ref().or(self.beating.as_ref()).or(self.writing.as_ref())
    }
}

/// One node's membership of a shared log.
pub struct SharedLog {
    pub id: LogId,
    pub node: NodeId,
    /// The secret by which nodes authenticate each other.
    pub secret: String,
    /// This machine's address, as the log's server sees it.
    pub seen_as: Option<String>,
    pub node_timeout: Duration,
    pub unsafe_settings: UnsafeSettings,
    database: Arc<Database>,
    reader: Reader,
    /// These two queues need no bound, since each caller waits for its answer.
    writes: mpsc::UnboundedSender<Request>,
    askers: mpsc::UnboundedSender<oneshot::Sender<Result<Version>>>,
    latest: watch::Sender<Version>,
    /// The number of this node's last group of writes that the log has acknowledged.
    acknowledged: AtomicI64,
    /// The departed nodes whose expulsions, and so all of whose writes, are known to be on the synchronous standbys.
    surely_departed: parking_lot::Mutex<std::collections::BTreeSet<NodeId>>,
    trouble: watch::Sender<Trouble>,
    leaving: CancellationToken,
}

/// This key is stored in a log once it is known to have lost writes.
const LOST_WRITES: &str = "lost-writes";
const LOSS: &str = "the log has lost writes that it had acknowledged; was it restored, or has it failed over to a replica that \
    lagged? Read the manual's page on nodes";

impl SharedLog {
    /// Creates the log if the database has none.
    pub async fn join(settings: &config::SharedLog) -> anyhow::Result<Arc<Self>> {
        let database = Arc::new(Database::new(settings)?);
        let mut connection = database.connect().await?;
        let mut transaction = Database::begin_with_tables(&mut connection).await?;
        let loss = sqlx::query("SELECT FROM shardwright_log WHERE key = $1").bind(LOST_WRITES);
        anyhow::ensure!(loss.fetch_optional(&mut *transaction).await?.is_none(), LOSS);
        let name = sqlx::query("INSERT INTO shardwright_log VALUES ('id', $1) ON CONFLICT DO NOTHING");
        name.bind(encode(&LogId::random())).execute(&mut *transaction).await?;
        transaction.commit().await?;
        let join = "WITH state AS (UPDATE shardwright_log_state SET last_node = last_node + 1, version = version + 1 RETURNING *), \
                own AS (INSERT INTO shardwright_log_nodes (id) SELECT last_node FROM state) \
            SELECT last_node, secret, value, host(inet_client_addr()) FROM state, shardwright_log WHERE key = 'id'";
        let (node, secret, id, seen_as): (i32, _, Vec<u8>, _) = sqlx::query_as(join).fetch_one(&mut connection).await?;
        await_standbys(&mut connection).await?;
        let node = NodeId(node as u32);
        anyhow::ensure!(node <= NodeId::LAST, "nodes have joined it {} times, which is the most", NodeId::LAST);

        let ((writes, queue), (askers, questions)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let shared = Arc::new(Self {
            id: decode(&id)?,
            node,
            secret,
            seen_as,
            node_timeout: settings.node_timeout,
            unsafe_settings: UnsafeSettings::default(),
            reader: Reader(database.clone()),
            database,
            writes,
            askers,
            latest: watch::Sender::default(),
            acknowledged: AtomicI64::default(),
            surely_departed: Default::default(),
            trouble: watch::Sender::default(),
            leaving: CancellationToken::new(),
        });
        tokio::spawn(shared.clone().write_for_ever(queue));
        tokio::spawn(shared.clone().tell_versions(questions));
        tokio::spawn(shared.leaving.clone().run_until_cancelled_owned(shared.clone().beat_for_ever()));
        tokio::spawn(shared.leaving.clone().run_until_cancelled_owned(shared.clone().watch_servers()));
        Ok(shared)
    }

    async fn watch_servers(self: Arc<Self>) {
        let read_settings = || async { self.database.warnings().await.ok() };
        let both = async {
            tokio::join!(self.database.primary.follow_promotions(), self.unsafe_settings.follow(read_settings))
        };
        both.instrument(tracing::info_span!("watchdog", log = self.database.location)).await;
    }

    /// Expels every node and lets none join again, because recovery would take a lost decision for a rollback.
    async fn stop_for_lost_writes(&self) -> ! {
        tracing::error!("stopping, because {LOSS}");
        // This node would otherwise notice its own expulsion, and try to join anew.
        self.leaving.cancel();
        // The statement looks for the loss itself, since it may reach another server than the one that has shown it.
        let (own, acknowledged) = (self.node, self.acknowledged.load(SeqCst));
        let sql = format!(
            "WITH loss AS (SELECT FROM shardwright_log_state WHERE last_node < {own} \
                    OR (SELECT written FROM shardwright_log_nodes WHERE id = {own}) < {acknowledged}), \
                expelled AS (UPDATE shardwright_log_nodes SET is_member = false FROM loss) \
            INSERT INTO shardwright_log SELECT '{LOST_WRITES}', '' FROM loss ON CONFLICT DO NOTHING"
        );
        let marked = self.database.ask::<(), _>(|| sqlx::raw_sql(sqlx::AssertSqlSafe(sql.clone()))).await;
        marked.err().inspect(|problem| tracing::error!("stop the other nodes yourself: {problem}"));
        std::process::exit(1)
    }

    fn connection_name(&self, node: NodeId) -> String {
        format!("shardwright {} node {node}", self.id)
    }

    /// Gives the restore point's position in the write-ahead log. `name` must be safe in SQL. The caller bounds the wait.
    pub async fn create_restore_point(&self, name: &str) -> Result<String> {
        self.database.create_restore_point(name).await
    }

    fn note_trouble(&self, part: fn(&mut Trouble) -> &mut Option<Error>, problem: Option<Error>) {
        self.trouble.send_if_modified(|trouble| {
            let was_lost = trouble.cause().is_some();
            *part(trouble) = problem;
            match trouble.cause() {
                Some(cause) if !was_lost => tracing::error!("{cause}"),
                None if was_lost => tracing::info!("the log is available again"),
                _ => {}
            }
            was_lost || trouble.cause().is_some()
        });
    }

    fn note_expelled(&self) -> Error {
        let expelled = self.database.lost("the other nodes took it for dead and expelled it, so it will join anew");
        if !self.leaving.is_cancelled() {
            self.note_trouble(|trouble| &mut trouble.expelled, Some(expelled.clone()));
        }
        expelled
    }

    /// Why the log is out of reach, as far as this node has noticed.
    pub fn trouble(&self) -> Option<Error> {
        self.trouble.borrow().cause().cloned()
    }

    /// Ends once the log has been out of reach for some seconds on end, or this node is expelled.
    pub async fn given_up(&self) -> Error {
        let mut changes = self.trouble.subscribe();
        loop {
            drop(changes.wait_for(|trouble| trouble.cause().is_some()).await);
            let is_settled = |trouble: &Trouble| trouble.cause().is_none() || trouble.expelled.is_some();
            drop(tokio::time::timeout(PATIENCE, changes.wait_for(is_settled)).await);
            if let Some(cause) = self.trouble() {
                return cause;
            }
        }
    }

    /// Returns once this node is expelled. After that, nothing that this process writes reaches the log.
    pub async fn expelled(&self) {
        drop(self.trouble.subscribe().wait_for(|trouble| trouble.expelled.is_some()).await);
    }

    fn note_version(&self, version: Version) {
        self.latest.send_if_modified(|latest| std::mem::replace(latest, version.max(*latest)) < version);
    }

    /// The highest version of the shared state that this node has heard of.
    pub fn latest(&self) -> watch::Receiver<Version> {
        self.latest.subscribe()
    }

    /// The version of the shared state, as of a moment after this call at which this node was a member.
    pub async fn version(&self) -> Result<Version> {
        if let Some(cause) = self.trouble() {
            return Err(cause);
        }
        let (asker, answer) = oneshot::channel();
        let _ = self.askers.send(asker);
        answer.await.map_err(|error| self.database.lost(error))?
    }

    /// Recovery asks for the version after it has read the decisions, so it never acts on a log that lacks this node's.
    async fn read_version(&self, line: &mut Line) -> Result<Version> {
        let sql = "SELECT version, last_node, (SELECT written FROM shardwright_log_nodes WHERE id = $1 AND is_member) \
            FROM shardwright_log_state";
        let (own, acknowledged) = (self.node.0 as i32, self.acknowledged.load(SeqCst));
        let mut rows = self.database.call((&mut *line, "shardwright"), PATIENCE, || sqlx::query(sql).bind(own)).await?;
        let (version, last_node, written): (i64, i32, Option<i64>) = rows.pop().unwrap_or_default();
        if last_node < own || written.is_some_and(|written| written < acknowledged) {
            self.stop_for_lost_writes().await;
        }
        written.map(|_| Version(line.epoch(), version)).ok_or_else(|| self.note_expelled())
    }

    /// Answers requests for the version. All requests that arrive during one query share the next query.
    async fn tell_versions(self: Arc<Self>, mut questions: mpsc::UnboundedReceiver<oneshot::Sender<Result<Version>>>) {
        let (mut line, mut askers) = (Line::default(), Vec::new());
        while questions.recv_many(&mut askers, usize::MAX).await > 0 {
            let version = self.read_version(&mut line).await;
            version.iter().for_each(|version| self.note_version(*version));
            askers.drain(..).for_each(|asker| drop(asker.send(version.clone())));
        }
    }

    /// Only one task of this process may try for a name at a time. [`Self::unlock`] must follow, whatever the outcome.
    pub(super) async fn try_lock(&self, name: &Arc<str>) -> Result<bool> {
        let (answer, answered) = oneshot::channel();
        let _ = self.writes.send(Request::Lock(name.clone(), answer));
        tokio::select! {
            biased;
            Ok(is_granted) = answered => Ok(is_granted),
            lost = self.given_up() => Err(lost),
        }
    }

    pub(super) fn unlock(&self, name: &Arc<str>) {
        let _ = self.writes.send(Request::Unlock(name.clone()));
    }
}

#[async_trait::async_trait]
impl Store for SharedLog {
    async fn write(&self, changes: Vec<Change>, wait: Wait) {
        let (done, written) = oneshot::channel();
        let _ = self.writes.send(Request::Write(changes, wait, done));
        if written.await.is_err() {
            // The runtime is shutting down.
            std::future::pending().await
        }
    }

    async fn get_each(&self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        self.reader.get_each(keys).await
    }

    async fn scan(&self, scan: Scan) -> Result<Vec<(String, Vec<u8>)>> {
        self.reader.scan(scan).await
    }

    async fn keys(&self, scan: Scan) -> Result<Vec<String>> {
        self.reader.keys(scan).await
    }
}

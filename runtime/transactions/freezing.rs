//! Freezes tables on every node, so that their rows and placements can change.
//!
//! Another node keeps its freeze until this one says that it is over, or has departed, and then catches up before it thaws.

use super::context::Context;
use crate::error::{Code, Result};
use crate::ids::NodeId;
use crate::log::Lock;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::nodes::Question;
use crate::routing::{Freeze, Router};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

/// This lock is held during a freeze. A node also holds it while it begins to serve, since a freeze under way has not
/// included that node.
pub const FREEZE_LOCK: &str = "freeze";
/// Held while the schema changes, and while rows move.
pub const SCHEMA_LOCK: &str = "schema";
/// How long new transactions wait for the old ones to end. Then the freeze gives way.
const VACATE: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(50);

/// Asks a node to freeze tables. It answers once no transaction uses them.
#[derive(Serialize, Deserialize)]
struct FreezeTables {
    by: NodeId,
    id: u64,
    tables: Vec<String>,
}

impl Question for FreezeTables {
    const NAME: &str = "freeze";
    type Answer = bool;
}

/// Asks the freezing node about a freeze. It answers once that freeze is over.
#[derive(Serialize, Deserialize)]
struct Thaw(u64);

impl Question for Thaw {
    const NAME: &str = "thaw";
    type Answer = ();
}

struct Asking<'a>(&'a Freezer);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.freezing.send_replace(None);
    }
}

/// While this exists, no transaction uses the tables, and nobody else changes a placement. After any write, it must be
/// ended by [`Frozen::thaw`].
pub struct Frozen<'a> {
    _placements: Lock,
    freeze: Freeze,
    asking: Asking<'a>,
    _alone: Lock,
}

impl Frozen<'_> {
    /// Ends the freeze, and says whether a transaction may have waited for it.
    pub async fn thaw(self) -> bool {
        let Asking(freezer) = self.asking;
        while let Err(problem) = freezer.router.placements.refresh().await {
            tracing::warn!("tables wait for their new placements: {problem}");
            sleep(10 * RETRY).await;
        }
        self.freeze.has_held_anybody_up() || !freezer.nodes.peers().is_empty()
    }
}

/// Freezes tables for this node, and keeps the freezes that other nodes ask for.
pub struct Freezer {
    log: Arc<Log>,
    nodes: Arc<Nodes>,
    router: Arc<Router>,
    /// The freeze that this node has asked the others for.
    freezing: tokio::sync::watch::Sender<Option<u64>>,
}

impl Freezer {
    pub fn new(context: &Context) -> Arc<Self> {
        let own = Arc::new(Self {
            log: context.log.clone(),
            nodes: context.nodes.clone(),
            router: context.router.clone(),
            freezing: Default::default(),
        });
        own.answer_about_freezes();
        own
    }

    fn answer_about_freezes(self: &Arc<Self>) {
        self.nodes.answer(self, async |own, asked: FreezeTables| {
            let (vacant, answer) = oneshot::channel();
            own.nodes.catch_up().await?;
            tokio::spawn(async move { own.stay_frozen(asked, vacant).await });
            Ok(answer.await.is_ok())
        });
        self.nodes.answer(self, async |own, Thaw(id)| {
            drop(own.freezing.subscribe().wait_for(|current| *current != Some(id)).await);
            Ok(())
        });
    }

    async fn stay_frozen(&self, FreezeTables { by, id, tables }: FreezeTables, vacant: oneshot::Sender<()>) {
        let freeze = self.router.placements.freeze(&tables).await;
        if timeout(VACATE, freeze.until_vacant()).await.is_err() || vacant.send(()).is_err() {
            return;
        }
        while self.nodes.ask(by, &Thaw(id)).await.is_err() || self.nodes.catch_up().await.is_err() {
            sleep(RETRY).await;
        }
    }

    /// Fails with `conflict` if the tables' transactions do not end soon.
    pub async fn freeze(&self, tables: &[String]) -> Result<Frozen<'_>> {
        let alone = self.log.lock(FREEZE_LOCK).await?;
        self.nodes.catch_up().await?;
        let question = FreezeTables { by: self.nodes.own, id: rand::random(), tables: tables.into() };
        self.freezing.send_replace(Some(question.id));
        let (asking, freeze) = (Asking(self), self.router.placements.freeze(tables).await);
        let vacated = timeout(VACATE, async { tokio::join!(freeze.until_vacant(), self.nodes.ask_all(&question)).1 });
        if vacated.await.ok().transpose()?.is_none_or(|answers| answers.contains(&false)) {
            return Err(Code::Conflict
                .error(format!("it waits for open transactions or imports that use {} to end", tables.join(", "))));
        }
        // The last transaction on another node may have left a committed branch to recovery, whose rows do not show yet.
        self.nodes.catch_up().await?;
        Ok(Frozen { _placements: self.router.placements.reserve().await?, freeze, asking, _alone: alone })
    }
}

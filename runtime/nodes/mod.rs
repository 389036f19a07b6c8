//! Knows the nodes on this server's log, follows the state that they share, and sends them questions.
//! [`crate::protocol::membership`] explains the protocol. A lone server is its own leader, and has nobody to ask.

mod plugins;
mod questions;

pub use plugins::{SharedPlugins, preview_plugins};
pub use questions::{ADDRESSEE, QUESTION, Question, SECRET};

use crate::error::{Error, Result};
use crate::ids::NodeId;
use crate::log::{Roster, SharedLog, Version};
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

const RETRY: Duration = Duration::from_millis(100);

/// Reads its part of the shared state from the log.
type Follower = Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// How far this node has caught up with the shared state.
#[derive(Default)]
struct Followed {
    version: Version,
    /// A later version, and why it could not be read.
    failure: Option<(Version, Error)>,
}

pub struct Nodes {
    pub own: NodeId,
    shared: Option<Arc<SharedLog>>,
    roster: watch::Sender<Arc<Roster>>,
    followed: watch::Sender<Followed>,
    followers: RwLock<Vec<Follower>>,
    desk: questions::Desk,
}

/// Asks a node to catch up with the shared state. It answers once it has.
#[derive(Serialize, Deserialize)]
struct CatchUp;

impl Question for CatchUp {
    const NAME: &str = "catch-up";
    type Answer = ();
}

impl Nodes {
    /// `on_departure` runs before anything else hears that a node has departed.
    pub async fn new(
        shared: Option<&Arc<SharedLog>>,
        on_departure: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let roster = match shared {
            Some(shared) => shared.roster().await?,
            None => Roster::default(),
        };
        let nodes = Arc::new(Self {
            own: shared.map(|shared| shared.node).unwrap_or_default(),
            shared: shared.cloned(),
            roster: watch::Sender::new(roster.into()),
            followed: watch::Sender::default(),
            followers: RwLock::default(),
            desk: questions::Desk::default(),
        });
        nodes.answer(&nodes, async |nodes, CatchUp| nodes.catch_up().await);
        nodes.answer(&nodes, async |nodes, question| nodes.call_back(question).await);
        shared.map(|shared| tokio::spawn(nodes.clone().keep_up(shared.clone(), on_departure)));
        Ok(nodes)
    }

    pub fn shared(&self) -> Option<&Arc<SharedLog>> {
        self.shared.as_ref()
    }

    pub fn is_lone(&self) -> bool {
        self.shared.is_none()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    pub fn rosters(&self) -> watch::Receiver<Arc<Roster>> {
        self.roster.subscribe()
    }

    pub fn is_leader(&self) -> bool {
        self.roster.borrow().members.leader() == self.own
    }

    pub async fn until_leader(&self) {
        drop(self.rosters().wait_for(|roster| roster.members.leader() == self.own).await);
    }

    /// A node of the first release would delete a departed node's markers and leave their receipts, which would then
    /// pass for lost commits. So none are written while such a node is a member.
    pub fn all_know_receipts(&self) -> bool {
        self.roster.borrow().cards.values().all(|card| card.knows_receipts)
    }

    /// Whether what `node` has begun is still its own to finish.
    pub fn is_other_member(&self, node: NodeId) -> bool {
        !self.is_lone() && self.roster.borrow().members.is_other_member(self.own, node)
    }

    /// Runs `read` now, and again after each change to the shared state, before this node counts as caught up with it.
    pub async fn follow<T, Read>(
        &self,
        owner: &Arc<T>,
        read: impl Fn(Arc<T>) -> Read + Send + Sync + 'static,
    ) -> Result<()>
    where
        T: Send + Sync + 'static,
        Read: Future<Output = Result<()>> + Send + 'static,
    {
        // Reads run one at a time, so that an old reading never overwrites a newer one.
        let (owner, read, alone) = (owner.clone(), Arc::new(read), Arc::new(tokio::sync::Mutex::new(())));
        let follower: Follower = Arc::new(move || {
            let (owner, read, alone) = (owner.clone(), read.clone(), alone.clone());
            Box::pin(async move {
                let _alone = alone.lock().await;
                read(owner).await
            })
        });
        self.followers.write().push(follower.clone());
        follower().await
    }

    async fn read_shared_state(&self, shared: &SharedLog, on_departure: &impl Fn()) -> Result<()> {
        let (old, new) = (self.roster(), shared.roster().await?);
        if new.members.has_lost_any_since(&old.members) {
            on_departure();
        }
        if new != *old {
            for node in old.members.present.difference(&new.members.present) {
                tracing::info!("node {node} has departed, and the leader is node {}", new.members.leader());
            }
            self.roster.send_replace(new.into());
        }
        let followers = self.followers.read().clone();
        for follower in followers {
            follower().await?;
        }
        Ok(())
    }

    async fn keep_up(self: Arc<Self>, shared: Arc<SharedLog>, on_departure: impl Fn()) {
        let mut latest = shared.latest();
        loop {
            let version = *latest.borrow_and_update();
            match self.read_shared_state(&shared, &on_departure).await {
                Ok(()) => {
                    self.followed.send_replace(Followed { version, failure: None });
                    let _ = latest.changed().await;
                }
                Err(problem) => {
                    self.followed.send_modify(|followed| followed.failure = Some((version, problem)));
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    /// Why this node takes no work, if it takes none.
    pub fn trouble(&self) -> Option<Error> {
        self.shared.as_ref()?.trouble().or_else(|| self.followed.borrow().failure.clone().map(|(_, problem)| problem))
    }

    /// Brings this node up to date with all that any node had written to the shared state before the call. It fails
    /// unless this node was a member at some moment after the call began.
    pub async fn catch_up(&self) -> Result<()> {
        let Some(shared) = &self.shared else { return Ok(()) };
        let caught_up = async {
            let (wanted, mut changes) = (shared.version().await?, self.followed.subscribe());
            loop {
                match &*changes.borrow_and_update() {
                    Followed { version, .. } if *version >= wanted => return Ok(()),
                    Followed { failure: Some((version, problem)), .. } if *version >= wanted => {
                        return Err(problem.clone());
                    }
                    _ => {}
                }
                let _ = changes.changed().await;
            }
        };
        Box::pin(caught_up).await
    }

    /// Returns once every node has caught up with what this one has written.
    pub async fn spread_news(&self) -> Result<()> {
        self.catch_up().await?;
        self.ask_all(&CatchUp).await.map(drop)
    }
}

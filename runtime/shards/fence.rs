//! Ends the connections of a process that is gone. For a node, [`crate::protocol::membership`] says why. A lone
//! server's can outlive it behind a proxy, or if its machine vanished, and would keep their locks.

use super::Shard;
use super::session::{Access, Connector, Session, Spelling};
use crate::error::{Code, Result};
use crate::ids::{Digest, LogId, NodeId, ShardId};
use crate::protocol::Durability;
use futures_util::future::BoxFuture;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OnceCell;

const POLL: Duration = Duration::from_millis(10);

/// Succeeds only if this node is a member at some moment after the call.
pub type Confirm = Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// Shows, as a lock that it holds, whose a connection is. Every release must choose the same.
#[derive(Clone, Copy)]
pub struct Badge(pub u32, pub u32);

impl Badge {
    fn of(log: &LogId, wearer: impl Display) -> Self {
        let digest = Digest::of(format!("{log} {wearer}"));
        let half = |start: usize| u32::from_str_radix(&digest.as_ref()[start..start + 7], 16).unwrap_or_default();
        Self(half(0), half(7))
    }
}

/// Makes only connections that a fence will find.
pub(super) struct Badged {
    connector: Arc<dyn Connector>,
    badge: Badge,
    wearer: Wearer,
}

enum Wearer {
    Node(Confirm),
    /// Every start has the same badge. This is set once the earlier ones' connections have been told to end.
    Lone(OnceCell<()>),
}

impl Badged {
    pub fn around(
        connector: Arc<dyn Connector>,
        log: &LogId,
        shard: &ShardId,
        node: Option<Confirm>,
    ) -> Arc<dyn Connector> {
        let (badge, wearer) = match node {
            Some(confirm) => (Badge::of(log, NodeId::own()), Wearer::Node(confirm)),
            None => (Badge::of(log, format!("shard {shard}")), Wearer::Lone(OnceCell::new())),
        };
        Arc::new(Self { connector, badge, wearer })
    }
}

#[async_trait::async_trait]
impl Connector for Badged {
    fn durability(&self) -> Durability {
        self.connector.durability()
    }

    fn spelling(&self) -> &'static Spelling {
        self.connector.spelling()
    }

    async fn connect(&self, access: Access) -> Result<Box<dyn Session>> {
        let mut session = self.connector.connect(access).await?;
        if let Wearer::Lone(fenced) = &self.wearer {
            let fence = async {
                match session.end_wearers(self.badge).await {
                    Err(error) if error.code == Code::ShardUnavailable => Err(error),
                    // They may be another database user's. No promise rests on their end.
                    _ => Ok(()),
                }
            };
            fenced.get_or_try_init(|| fence).await?;
        }
        session.wear(self.badge).await?;
        if let Wearer::Node(confirm) = &self.wearer {
            confirm().await?;
        }
        Ok(session)
    }
}

impl Shard {
    /// Returns once the node has no connection here, and so no open branch and no commit on its way.
    pub async fn fence(&self, departed: NodeId) -> Result<()> {
        let fenced = self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            while session.end_wearers(Badge::of(&self.log, departed)).await? > 0 {
                tokio::time::sleep(POLL).await;
            }
            session.finish(Ok(()))
        });
        fenced.await.map_err(|error| error.context(format!("cannot end the connections of node {departed}")))
    }
}

//! Ends the connections of a process that is gone. [`crate::protocol::membership`] explains why a node's must be ended.
//! A lone server's connections can outlive it behind a proxy, or if its machine vanished, and would keep their locks.

use super::session::{Access, Connector, FencingLock, Session};
use crate::error::{Code, Result};
use crate::ids::{LogId, NodeId, ShardId};
use futures_util::future::BoxFuture;
use std::sync::Arc;
use tokio::sync::OnceCell;

/// Succeeds only if this node is a member at some moment after the call.
pub type Confirm = Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// Makes only connections that a fence will find.
pub struct FencedConnector {
    connector: Arc<dyn Connector>,
    lock: FencingLock,
    holder: Holder,
}

enum Holder {
    Node(Confirm),
    /// Every start of a lone server uses the same fencing lock. The cell is set once the connections of earlier starts
    /// have been told to end.
    Lone(OnceCell<()>),
}

impl FencedConnector {
    pub fn around(
        connector: Arc<dyn Connector>,
        log: &LogId,
        shard: &ShardId,
        node: Option<Confirm>,
    ) -> Arc<dyn Connector> {
        let (lock, holder) = match node {
            Some(confirm) => (FencingLock::of(log, NodeId::own()), Holder::Node(confirm)),
            None => (FencingLock::of(log, format!("shard {shard}")), Holder::Lone(OnceCell::new())),
        };
        Arc::new(Self { connector, lock, holder })
    }
}

#[async_trait::async_trait]
impl Connector for FencedConnector {
    async fn connect(&self, access: Access) -> Result<Box<dyn Session>> {
        let mut session = self.connector.connect(access).await?;
        if let Holder::Lone(fenced) = &self.holder {
            let fence = async {
                match session.end_lock_holders(self.lock).await {
                    Err(error) if error.code == Code::ShardUnavailable => Err(error),
                    // The old connections may belong to another database user. No guarantee depends on ending them.
                    _ => Ok(()),
                }
            };
            fenced.get_or_try_init(|| fence).await?;
        }
        session.take_fencing_lock(self.lock).await?;
        if let Holder::Node(confirm) = &self.holder {
            confirm().await?;
        }
        Ok(session)
    }
}

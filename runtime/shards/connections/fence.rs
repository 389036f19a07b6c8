//! Ends the connections of a process that is gone. [`crate::protocol::membership`] explains why a node's must be ended.
//! A lone server's connections can outlive it behind a proxy, or if its machine vanished, and would keep their locks.

use super::session::{Access, FencingLock, Session, ShardHost};
use crate::error::{Code, Result};
use crate::ids::{LogId, NodeId, ShardId};
use crate::servers::Primary;
use futures_util::future::BoxFuture;
use std::sync::Arc;
use tokio::sync::OnceCell;

/// Succeeds only if this node is a member at some moment after the call.
pub type Confirm = Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// Makes only connections to the primary that a fence will find.
pub struct FencedConnector {
    pub primary: Primary<ShardHost>,
    lock: FencingLock,
    holder: Holder,
}

pub enum Holder {
    Node(Confirm),
    /// Every start of a lone server uses the same fencing lock. The cell is set once the connections of earlier starts
    /// have been told to end.
    Lone(OnceCell<()>),
    /// An embedded database's connections end with this process.
    Embedded,
}

impl FencedConnector {
    pub fn new(primary: Primary<ShardHost>, log: &LogId, shard: &ShardId, holder: Holder) -> Self {
        let lock = match holder {
            Holder::Node(_) => FencingLock::of(log, NodeId::own()),
            Holder::Lone(_) | Holder::Embedded => FencingLock::of(log, format!("shard {shard}")),
        };
        Self { primary, lock, holder }
    }

    pub async fn connect(&self, access: Access) -> Result<Box<dyn Session>> {
        let (mut session, _) = self.primary.connect(&access).await?;
        match &self.holder {
            Holder::Embedded => {}
            Holder::Lone(fenced) => {
                let fence = async {
                    match session.end_lock_holders(self.lock).await {
                        Err(error) if error.code == Code::ShardUnavailable => Err(error),
                        // The old connections may belong to another database user. No guarantee depends on ending them.
                        _ => Ok(()),
                    }
                };
                fenced.get_or_try_init(|| fence).await?;
                session.take_fencing_lock(self.lock).await?;
            }
            Holder::Node(confirm) => {
                session.take_fencing_lock(self.lock).await?;
                confirm().await?;
            }
        }
        Ok(session)
    }
}

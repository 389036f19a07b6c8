//! One transaction's work on one shard.

use super::pool::{Lease, Pool};
use super::session::{Mode, in_doubt};
use super::{Budget, Marker, Outcome, Query, Shard};
use crate::error::{Code, Result};
use crate::ids::{Digest, TransactionId};
use crate::protocol::Durability;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

/// After this, closing the connection is the faster way to roll back.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Role<'a> {
    Reader,
    /// The transaction's only writer, with its idempotency key.
    OnlyWriter(&'a TransactionId, Option<&'a Digest>),
    OneOfWriters(&'a TransactionId),
}

pub enum Begun {
    Branch(Branch),
    /// A transaction with this idempotency key has committed here.
    KeyTaken,
}

pub struct Branch {
    pub shard: Arc<Shard>,
    session: Lease,
    /// A call was cut short, so the connection is in an unknown state.
    interrupted: bool,
}

/// The right to one of a shard's connections.
pub struct Turn {
    shard: Arc<Shard>,
    pool: Arc<Pool>,
    permit: OwnedSemaphorePermit,
}

impl Shard {
    /// Take turns in the order of the shards' ids, or two transactions may each hold the last
    /// connection that the other needs. The caller bounds the wait, and may cancel it.
    pub async fn turn(self: &Arc<Self>, writes: bool) -> Result<Turn> {
        let pool = if writes { &self.writers } else { &self.readers };
        loop {
            self.gate.pass().await.map_err(|error| error.on(&self.id))?;
            let permit = pool.turn().await?;
            // The transaction that we queued behind may have left its commit to recovery.
            if self.gate.is_open() {
                return Ok(Turn { shard: self.clone(), pool: pool.clone(), permit });
            }
        }
    }
}

impl Turn {
    pub async fn begin(self, role: Role<'_>) -> Result<Begun> {
        let Self { shard, pool, permit } = self;
        let marker = |id: &TransactionId, key: Option<&Digest>, local| {
            shard.insert_marker(&Marker { id: id.clone(), key: key.cloned(), local })
        };
        let (mode, first) = match role {
            Role::Reader => (Mode::Read, String::new()),
            Role::OnlyWriter(id, key) => (Mode::Local, marker(id, key, true)),
            Role::OneOfWriters(id) if shard.durability() == Durability::Native => {
                (Mode::TwoPhase(id.serial()), String::new())
            }
            Role::OneOfWriters(id) => (Mode::TwoPhase(id.serial()), marker(id, None, false)),
        };
        let (session, started) =
            pool.open_in_turn(permit, Some(&mode), &first).await.map_err(|error| error.on(&shard.id))?;
        let branch = Branch { shard: shard.clone(), session, interrupted: false };
        let Err(error) = started else { return Ok(Begun::Branch(branch)) };
        branch.rollback().await;
        match role {
            Role::OnlyWriter(_, Some(_)) if error.code == Code::ConstraintViolation => Ok(Begun::KeyTaken),
            _ => Err(error.on(&shard.id)),
        }
    }
}

impl Branch {
    /// After an error, the only thing left to do is to roll back: MySQL would go on without the
    /// failed statement, and SQLite may have ended the transaction.
    pub async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        self.interrupted = true;
        let outcome = self.session.run(query, budget).await;
        self.interrupted = outcome.as_ref().is_err_and(|error| error.code == Code::ResultTooLarge);
        outcome.map_err(|error| error.on(&self.shard.id))
    }

    /// Runs the checks that would otherwise wait for the vote. Only PostgreSQL's tables defer any that lock.
    pub async fn check_now(&mut self) -> Result<()> {
        let query = Query::own(self.shard.engine, "SET CONSTRAINTS ALL IMMEDIATE", &[]);
        self.run(&query, &Budget::for_own_use()).await.map(drop)
    }

    /// Stores the reply in the marker that holds the idempotency key.
    pub async fn keep_reply(&mut self, key: &Digest, reply: &[u8]) -> Result<()> {
        self.run(&self.shard.store_reply(key, reply), &Budget::for_own_use()).await.map(drop)
    }

    pub async fn prepare(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let redo = timeout_at(deadline, self.session.prepare()).await;
        self.interrupted = redo.is_err();
        let late = |_| Code::Timeout.error("the shard did not prepare before the transaction's timeout");
        redo.map_err(late).flatten().map_err(|error| error.on(&self.shard.id))
    }

    /// On success, [`Self::release`] must follow.
    pub async fn commit(&mut self, deadline: Instant) -> Result<()> {
        let committed = timeout_at(deadline, self.session.commit()).await;
        let late = |_| in_doubt(Code::Timeout.error("the shard did not answer in time"));
        committed.map_err(late).flatten().map_err(|error| error.on(&self.shard.id))
    }

    pub fn release(self) {
        self.session.release();
    }

    /// Returns whether the shard confirmed it. If not, a prepared branch is left for recovery.
    pub async fn rollback(mut self) -> bool {
        if !self.interrupted && matches!(timeout(ROLLBACK_TIMEOUT, self.session.rollback()).await, Ok(Ok(()))) {
            self.release();
            return true;
        }
        drop(self.session.close().await);
        false
    }
}

//! One transaction's work on one shard.

use super::occupancy::Presence;
use super::pool::{Lease, Pool};
use super::session::{Mode, Savepoint, Session, in_doubt};
use super::{Budget, Load, Marker, Outcome, Query, Rank, Shard};
use crate::engine::{Engine, Isolation};
use crate::error::{Code, Result};
use crate::ids::{Digest, TransactionId};
use crate::protocol::Durability;
use crate::telemetry::traced;
use futures_util::future::BoxFuture;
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
    /// It may write, once [`Branch::assume`] has made it one of those two.
    Undecided(&'a TransactionId),
}

/// The span of one of a branch's phases.
macro_rules! phase {
    ($name:literal, $shard:expr) => {
        tracing::trace_span!($name, otel.kind = "client", shard = %$shard.id, db.system.name = %$shard.engine)
    };
}

pub enum Begun {
    Branch(Branch),
    /// A transaction with this idempotency key has committed here.
    KeyTaken,
}

pub struct Branch {
    pub shard: Arc<Shard>,
    session: Lease,
    presence: Presence,
    mode: Mode,
    isolation: Option<Isolation>,
    has_snapshot: bool,
    pub(super) has_published: bool,
    /// A call was cut short, so the connection is in an unknown state.
    interrupted: bool,
}

/// The right to one of a shard's connections.
pub struct Turn {
    shard: Arc<Shard>,
    pool: Arc<Pool>,
    permit: OwnedSemaphorePermit,
    presence: Presence,
}

impl Shard {
    pub(super) fn check_not_drained(&self) -> Result<()> {
        let drained = || Code::ShardUnavailable.error("an operator has drained the shard").on(&self.id);
        if self.gate.is_drained() { Err(drained()) } else { Ok(()) }
    }

    /// Take turns in the order of the shards' ids where you can, or two transactions may each hold
    /// the last connection that the other needs. The caller bounds the wait, and may cancel it.
    pub async fn turn(self: &Arc<Self>, writes: bool, rank: Rank) -> Result<Turn> {
        let is_exclusive = writes && self.has_one_writer();
        let (pool, presence) = (self.pool(is_exclusive), self.occupancy.enter(rank, is_exclusive));
        loop {
            // After the claim shows, so that a drained shard with no claims gets no further branch.
            self.check_not_drained()?;
            self.admit().await?;
            let permit = traced(phase!("shard.queue", self), presence.wait(true, pool.turn())).await??;
            // The transaction that we queued behind may have left its commit to recovery.
            if self.gate.is_open() && !self.gate.is_drained() {
                presence.update(|claim| claim.has_turn = true);
                return Ok(Turn { shard: self.clone(), pool: pool.clone(), permit, presence });
            }
        }
    }

    /// The statement that gives a branch in this role its marker, if it needs one.
    fn marking(&self, role: Role) -> String {
        let marker = |id: &TransactionId, key: Option<&Digest>, local| {
            self.insert_marker(&Marker { id: id.clone(), key: key.cloned(), local })
        };
        match role {
            Role::OnlyWriter(id, key) => marker(id, key, true),
            Role::OneOfWriters(id) if self.durability() != Durability::Native => marker(id, None, false),
            _ => String::new(),
        }
    }
}

/// Whether the marker went in. It does not if its idempotency key is taken.
fn was_free(role: Role, marked: Result<()>) -> Result<bool> {
    match (role, marked) {
        (Role::OnlyWriter(_, Some(_)), Err(error)) if error.code == Code::ConstraintViolation => Ok(false),
        (_, marked) => marked.map(|()| true),
    }
}

impl Turn {
    /// Without an `isolation`, the branch has the database's default.
    pub async fn begin(self, role: Role<'_>, isolation: Option<Isolation>) -> Result<Begun> {
        let Self { shard, pool, permit, presence } = self;
        let (mode, serial) = match role {
            Role::Reader => (Mode::Read, None),
            Role::OnlyWriter(..) => (Mode::Local, None),
            Role::OneOfWriters(id) | Role::Undecided(id) => (Mode::TwoPhase(id.serial()), Some(id.serial())),
        };
        let first = shard.marking(role);
        let opening = presence.wait(true, pool.open_in_turn(permit, Some((&mode, isolation)), &first));
        let (session, started) =
            traced(phase!("shard.begin", shard), opening).await.flatten().map_err(|error| error.on(&shard.id))?;
        presence.update(|claim| (claim.backend, claim.serial) = (session.backend(), serial));
        let branch = Branch {
            shard: shard.clone(),
            session,
            presence,
            mode,
            isolation,
            has_snapshot: false,
            has_published: false,
            interrupted: false,
        };
        match was_free(role, started) {
            Ok(true) => Ok(Begun::Branch(branch)),
            refused => {
                branch.rollback().await;
                refused.map(|_| Begun::KeyTaken).map_err(|error| error.on(&shard.id))
            }
        }
    }
}

impl Branch {
    /// Deadlock detection or the breaker may cut it short.
    pub(super) async fn call<'a, T>(
        &'a mut self,
        call: impl FnOnce(&'a mut dyn Session) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let Self { shard, session, presence, interrupted, .. } = self;
        *interrupted = true;
        shard.breaker.hang().map_or(Ok(()), Err)?;
        let result = presence.wait(true, call(&mut **session)).await?;
        *interrupted = result.as_ref().is_err_and(|error| error.code == Code::ResultTooLarge);
        result.map_err(|error| error.on(&shard.id))
    }

    pub fn is_reader(&self) -> bool {
        matches!(self.mode, Mode::Read)
    }

    /// Nobody else commits on its shard while it is open.
    pub fn is_exclusive(&self) -> bool {
        self.shard.has_one_writer() && !self.is_reader()
    }

    /// Nothing but a whole rollback can follow.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted
    }

    /// Whether the engine itself keeps it from overwriting what was committed after its snapshot.
    pub fn refuses_stale_writes(&self) -> bool {
        self.session.refuses_stale_writes()
    }

    /// After an error, the only thing left to do is to roll back: MySQL would go on without the
    /// failed statement, and SQLite may have ended the transaction.
    pub async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome> {
        traced(phase!("shard.execute", self.shard), self.call(|session| session.run(query, budget))).await
    }

    /// Runs the first query, and those after it that can share its round trip and give no rows. An error's `operation`
    /// is the position of its query.
    pub async fn run_some(&mut self, queries: &[&Query], budget: &Budget) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        if queries.len() > 1 {
            outcomes =
                traced(phase!("shard.execute", self.shard), self.call(|session| session.run_at_once(queries))).await?;
        }
        if let Some(first) = queries.first().filter(|_| outcomes.is_empty()) {
            outcomes.push(self.run(first, budget).await.map_err(|error| error.in_operation(0))?);
        }
        Ok(outcomes)
    }

    pub async fn load(&mut self, load: &Load<'_>) -> Result<()> {
        traced(phase!("shard.load", self.shard), self.call(|session| session.load(load))).await
    }

    /// Fixes what a branch at repeatable read or above sees. Call it before anything else, once or again.
    pub async fn snapshot(&mut self) -> Result<()> {
        if self.is_exclusive() {
            return Ok(());
        }
        // SQLite takes one at once.
        if std::mem::replace(&mut self.has_snapshot, true) || self.shard.engine == Engine::Sqlite {
            let (mode, isolation) = (self.mode.clone(), self.isolation);
            self.call(|session| session.rollback()).await?;
            self.call(|session| session.begin(&mode, isolation, "")).await?;
        }
        self.call(|session| session.snapshot()).await
    }

    /// Gives an undecided branch its role. Says `false` if the role's idempotency key is taken.
    pub async fn assume(&mut self, role: Role<'_>) -> Result<bool> {
        let sql = self.shard.marking(role);
        if sql.is_empty() { Ok(true) } else { was_free(role, self.call(|session| session.script(&sql)).await) }
    }

    pub async fn savepoint(&mut self, verb: Savepoint, number: u64) -> Result<()> {
        self.call(|session| session.savepoint(verb, number)).await
    }

    /// Runs the checks that would otherwise wait for the vote. Only PostgreSQL's tables defer any that lock.
    pub async fn check_now(&mut self) -> Result<()> {
        self.call(|session| session.script("SET CONSTRAINTS ALL IMMEDIATE")).await
    }

    /// Lets SQLite's rows refer to those that a later statement inserts or deletes.
    pub async fn defer_foreign_keys(&mut self) -> Result<()> {
        if self.shard.engine == Engine::Sqlite {
            self.call(|session| session.script("PRAGMA defer_foreign_keys = ON")).await
        } else {
            Ok(())
        }
    }

    /// Only PostgreSQL has a limit this short, and for one transaction.
    pub async fn limit_lock_waits(&mut self, limit: std::time::Duration) -> Result<()> {
        if self.shard.engine != Engine::Postgres {
            return Ok(());
        }
        let sql = format!("SET LOCAL lock_timeout = {}", limit.as_millis());
        self.call(|session| session.script(&sql)).await
    }

    pub async fn check_last_read(&mut self) -> Result<()> {
        self.call(|session| session.check_last_read()).await
    }

    /// Writes a row of the runtime's own, and deletes it again.
    pub async fn touch(&mut self) -> Result<()> {
        let sql = self.shard.touch(&Marker::scratch());
        self.call(|session| session.script(&sql)).await
    }

    pub async fn prepare(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let redo =
            timeout_at(deadline, traced(phase!("shard.prepare", self.shard), self.call(|session| session.prepare())))
                .await;
        redo.map_err(|_| {
            Code::Timeout.error("the shard did not prepare before the transaction's timeout").on(&self.shard.id)
        })?
    }

    /// On success, [`Self::release`] must follow.
    pub async fn commit(&mut self, deadline: Instant) -> Result<()> {
        let Self { shard, session, presence, has_published, .. } = self;
        shard.breaker.hang().map_or(Ok(()), Err)?;
        let committed = tokio::select! {
            biased;
            committed = timeout_at(deadline, presence.wait(false, traced(phase!("shard.commit", shard), session.commit()))) => {
                committed.unwrap_or_else(|_| Err(Code::Timeout.error("the shard did not answer in time")))
            }
            hang = shard.breaker.hung() => Err(hang),
        };
        if *has_published {
            shard.published.notify_one();
        }
        committed.map_err(in_doubt).flatten().map_err(|error| error.on(&shard.id))
    }

    pub fn release(self) {
        // First, so that the connection never shows with two transactions.
        drop(self.presence);
        self.session.release();
    }

    /// Returns whether the shard confirmed it. If not, a prepared branch is left for recovery.
    pub async fn rollback(mut self) -> bool {
        let span = phase!("shard.rollback", self.shard);
        if !self.interrupted
            && matches!(
                timeout(ROLLBACK_TIMEOUT, traced(span, self.call(|session| session.rollback()))).await,
                Ok(Ok(()))
            )
        {
            self.release();
            return true;
        }
        if self.shard.breaker.hang().is_none() {
            drop(self.session.close().await);
        }
        false
    }
}

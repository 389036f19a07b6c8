//! A branch's connection, from the wait for it until it is given back.

use super::role::Role;
use crate::engine::Isolation;
use crate::error::{Code, Result};
use crate::servers::Epoch;
use crate::shards::admission::{Presence, Rank};
use crate::shards::connections::{First, Lease, Mode, Pool, Savepoint, Session, Suspension, in_doubt};
use crate::shards::data::Load;
use crate::shards::parts::Marker;
use crate::shards::shard::Shard;
use crate::telemetry::traced;
use futures_util::future::BoxFuture;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

/// After this long, closing the connection is the faster way to roll back.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(2);

/// The span of one of a branch's phases.
macro_rules! phase {
    ($name:literal, $shard:expr) => {
        tracing::trace_span!($name, otel.kind = "client", shard = %$shard.id, db.system.name = %$shard.engine)
    };
}
pub(super) use phase;

enum Link {
    /// The branch has the right to a connection, but has not sent its BEGIN.
    Waiting {
        pool: Arc<Pool>,
        permit: OwnedSemaphorePermit,
        marker: Option<String>,
        has_key: bool,
    },
    Open(Lease),
    Ended,
}

pub struct Branch {
    pub shard: Arc<Shard>,
    link: Link,
    presence: Presence,
    /// The primary's epoch when the gate admitted the branch. Nothing is sent in a later one.
    epoch: Epoch,
    mode: Mode,
    /// The branch has yet to be given a writer's role.
    pub is_undecided: bool,
    isolation: Option<Isolation>,
    has_snapshot: bool,
    /// The branch has published events, so its commit must wake the relay.
    pub has_published: bool,
    /// A call was cut short, so the connection is in an unknown state.
    is_interrupted: bool,
}

/// Says whether the marker went in. It does not if its idempotency key is taken.
fn was_free(has_key: bool, marked: Result<()>) -> Result<bool> {
    match marked {
        Err(error) if has_key && error.code == Code::ConstraintViolation => Ok(false),
        marked => marked.map(|()| true),
    }
}

fn check_reachable(shard: &Shard, epoch: Epoch) -> Result<()> {
    shard.breaker.hang().map_or(Ok(()), Err)?;
    shard.connections.primary().check(epoch).map_err(|error| error.on(&shard.id))
}

/// Waits at the gate, and then for the right to a connection.
async fn take_turn(shard: &Shard, pool: &Pool, presence: &Presence) -> Result<(OwnedSemaphorePermit, Epoch)> {
    loop {
        // This check follows the claim, so that a drained shard with no claims gets no further branch.
        shard.connections.check_not_drained()?;
        shard.admit().await?;
        let permit = traced(phase!("shard.queue", shard), presence.wait(true, pool.turn())).await??;
        // The epoch is read first, because the gate closes before a new one shows.
        let epoch = shard.connections.primary().epoch();
        // The gate is checked again, because the transaction that this one queued behind may have left its commit to
        // recovery.
        if shard.gate.is_open() && !shard.gate.is_drained() {
            presence.update(|claim| claim.has_turn = true);
            return Ok((permit, epoch));
        }
    }
}

impl Link {
    fn session(&mut self) -> Result<&mut Lease> {
        let Self::Open(session) = self else { return Err(Code::Internal.error("the branch is not open")) };
        Ok(session)
    }
}

impl Branch {
    /// Waits for the right to a connection, and sends nothing yet. Without an `isolation`, the branch has the
    /// database's default. The caller bounds the wait, and may cancel it.
    ///
    /// Reserve branches in the order of the shards' ids where you can. Otherwise two transactions may each hold the
    /// last connection that the other needs.
    pub async fn reserve(shard: &Arc<Shard>, role: Role<'_>, isolation: Option<Isolation>, rank: Rank) -> Result<Self> {
        let is_exclusive = !matches!(role, Role::Reader) && shard.has_one_writer();
        let (pool, presence) = (shard.connections.pool(is_exclusive), shard.occupancy.enter(rank, is_exclusive));
        let (permit, epoch) = take_turn(shard, pool, &presence).await?;
        Ok(Self {
            shard: shard.clone(),
            link: Link::Waiting { pool: pool.clone(), permit, marker: role.marker(shard), has_key: role.has_key() },
            presence,
            epoch,
            mode: role.mode(),
            is_undecided: matches!(role, Role::Undecided(_)),
            isolation,
            has_snapshot: false,
            has_published: false,
            is_interrupted: false,
        })
    }

    /// Says whether its BEGIN is still due.
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.link, Link::Waiting { .. })
    }

    /// Sends the BEGIN and the marker now, ahead of the first batch. It says `false` if a transaction with the role's
    /// idempotency key has committed here. The branch has ended after that, and after an error.
    pub async fn begin(&mut self) -> Result<bool> {
        let Link::Waiting { pool, mut permit, marker, has_key } = std::mem::replace(&mut self.link, Link::Ended) else {
            return Err(Code::Internal.error("the branch has begun already"));
        };
        let Self { shard, presence, mode, isolation, epoch, .. } = self;
        let (primary, first) =
            (shard.connections.primary(), marker.as_deref().map_or(First::Script(""), First::Marker));
        let (session, started) = loop {
            let opening = presence.wait(true, pool.open_in_turn(permit, Some((mode, *isolation)), first));
            tokio::select! {
                biased;
                opened = traced(phase!("shard.begin", shard), opening) => if primary.epoch() == *epoch {
                    break opened.flatten().map_err(|error| error.on(&shard.id))?;
                },
                _ = primary.outlived(*epoch) => {}
            }
            // Nothing of the caller's has run, so the branch can wait until the new primary has been swept.
            presence.update(|claim| claim.has_turn = false);
            (permit, *epoch) = Box::pin(take_turn(shard, &pool, presence)).await?;
        };
        let serial = if let Mode::TwoPhase(serial) = mode { Some(serial.clone()) } else { None };
        presence.update(|claim| (claim.backend, claim.serial) = (session.backend(), serial));
        self.link = Link::Open(session);
        let is_free = was_free(has_key, started).map_err(|error| error.on(&self.shard.id));
        if is_free != Ok(true) {
            self.send_rollback().await;
        }
        is_free
    }

    /// Deadlock detection, the breaker or a failover may cut the call short.
    pub(super) async fn call<'a, T>(
        &'a mut self,
        call: impl FnOnce(&'a mut dyn Session) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let Self { shard, link, presence, is_interrupted, epoch, .. } = self;
        *is_interrupted = true;
        check_reachable(shard, *epoch)?;
        let result = tokio::select! {
            biased;
            result = presence.wait(true, call(&mut **link.session()?)) => result?,
            replaced = shard.connections.primary().outlived(*epoch) => return Err(replaced.on(&shard.id)),
        };
        *is_interrupted = result.as_ref().is_err_and(|error| error.code == Code::ResultTooLarge);
        result.map_err(|error| error.on(&shard.id))
    }

    /// Runs statements that take no parameters and give no rows.
    pub async fn script(&mut self, sql: &str) -> Result<()> {
        self.call(|session| session.script(sql)).await
    }

    pub fn is_reader(&self) -> bool {
        matches!(self.mode, Mode::Read)
    }

    /// Says whether nobody else commits on its shard while it is open.
    pub fn is_exclusive(&self) -> bool {
        self.shard.has_one_writer() && !self.is_reader()
    }

    /// Says whether nothing but a whole rollback can follow.
    pub fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    /// Says whether the engine itself keeps the branch from overwriting what was committed after its snapshot.
    pub fn refuses_stale_writes(&self) -> bool {
        matches!(&self.link, Link::Open(session) if session.refuses_stale_writes())
    }

    pub async fn load(&mut self, load: &Load<'_>) -> Result<()> {
        traced(phase!("shard.load", self.shard), self.call(|session| session.load(load))).await
    }

    /// Fixes what a branch at repeatable read or above sees. Call it before any statement, once or again.
    pub async fn snapshot(&mut self) -> Result<()> {
        if self.is_exclusive() {
            return Ok(());
        }
        let takes_one_at_begin = self.shard.engine.dialect().transactions.takes_snapshot_at_begin;
        if std::mem::replace(&mut self.has_snapshot, true) || takes_one_at_begin {
            let (mode, isolation) = (self.mode.clone(), self.isolation);
            self.call(|session| session.rollback()).await?;
            self.call(|session| session.begin(&mode, isolation, "")).await?;
        }
        self.call(|session| session.snapshot()).await
    }

    /// Gives an undecided branch its role. It says `false` if the role's idempotency key is taken.
    pub async fn assume(&mut self, role: Role<'_>) -> Result<bool> {
        self.is_undecided = false;
        let Some(values) = role.marker(&self.shard) else { return Ok(true) };
        let inserted = self.call(|session| {
            Box::pin(async move {
                let insert = format!("{} {values}", session.marker_insert().await?);
                session.script(&insert).await
            })
        });
        was_free(role.has_key(), inserted.await)
    }

    /// Call this before statements whose text shows no write, if [`Self::has_written`] is to follow.
    pub async fn watch_writes(&mut self) -> Result<()> {
        self.call(|session| session.watch_writes()).await
    }

    /// Asks the engine whether the branch may have written, as through a function.
    pub async fn has_written(&mut self) -> Result<bool> {
        self.call(|session| session.has_written()).await
    }

    pub async fn savepoint(&mut self, verb: Savepoint, number: u64) -> Result<()> {
        self.call(|session| session.savepoint(verb, number)).await
    }

    /// Takes the locks for events' keys with these numbers, in order, until the branch ends.
    pub async fn lock_keys(&mut self, locks: &[u16]) -> Result<()> {
        self.call(|session| session.lock_keys(locks)).await
    }

    /// Runs the checks that would otherwise wait for the vote. Call it only if a table `defers_checks`.
    pub async fn check_now(&mut self) -> Result<()> {
        self.script("SET CONSTRAINTS ALL IMMEDIATE").await
    }

    /// Lets rows refer to those that a later statement inserts or deletes, if the engine can.
    pub async fn defer_foreign_keys(&mut self) -> Result<()> {
        let Some(sql) = self.shard.engine.dialect().transactions.defer_foreign_keys else { return Ok(()) };
        self.script(sql).await
    }

    /// Does nothing on an engine that has no such limit for one transaction.
    pub async fn limit_lock_waits(&mut self, limit: Duration) -> Result<()> {
        let Some(setting) = self.shard.engine.dialect().transactions.limit_lock_waits else { return Ok(()) };
        self.script(&format!("{setting} {}", limit.as_millis())).await
    }

    /// Turns the users' triggers off or on again, and says `false` if the engine or the user's privileges do not allow it.
    pub async fn run_triggers(&mut self, are_on: bool) -> Result<bool> {
        self.call(|session| session.run_triggers(are_on)).await
    }

    /// Says `false` if the user's privileges do not allow it.
    pub async fn suspend(&mut self, what: Suspension) -> Result<bool> {
        self.call(|session| session.suspend(what)).await
    }

    /// Gives up its connection for a while. The branch has ended unless [`Self::take_back`] follows.
    pub fn lend(&mut self) -> Option<Lease> {
        match std::mem::replace(&mut self.link, Link::Ended) {
            Link::Open(lease) => Some(lease),
            other => {
                self.link = other;
                None
            }
        }
    }

    pub fn take_back(&mut self, lease: Lease) {
        self.link = Link::Open(lease);
    }

    /// Fails if the last SELECT let through a value that an UPDATE would have refused.
    pub async fn check_last_read(&mut self) -> Result<()> {
        self.call(|session| session.check_last_read()).await
    }

    /// Writes a row of the runtime's own, and deletes it again.
    pub async fn touch(&mut self) -> Result<()> {
        self.script(&self.shard.markers.touch_sql(&Marker::scratch())).await
    }

    pub(super) async fn send_prepare(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let span = phase!("shard.prepare", self.shard);
        let redo = timeout_at(deadline, traced(span, self.call(|session| session.prepare()))).await;
        redo.map_err(|_| {
            Code::Timeout.error("the shard did not prepare before the transaction's timeout").on(&self.shard.id)
        })?
    }

    pub(super) async fn send_commit(&mut self, deadline: Instant) -> Result<()> {
        let Self { shard, link, presence, has_published, epoch, .. } = self;
        check_reachable(shard, *epoch)?;
        let commit = traced(phase!("shard.commit", shard), link.session()?.commit());
        let committed = tokio::select! {
            biased;
            committed = timeout_at(deadline, presence.wait(false, commit)) => {
                committed.unwrap_or_else(|_| Err(Code::Timeout.error("the shard did not answer in time")))
            }
            hang = shard.breaker.hung() => Err(hang),
            replaced = shard.connections.primary().outlived(*epoch) => Err(replaced),
        };
        if *has_published {
            shard.published.notify_one();
        }
        committed.map_err(in_doubt).flatten().map_err(|error| error.on(&shard.id))
    }

    /// Rolls back, and says whether the shard has confirmed that. Either way the branch has ended afterwards.
    pub(super) async fn send_rollback(&mut self) -> bool {
        if !matches!(self.link, Link::Open(_)) {
            return true;
        }
        let span = phase!("shard.rollback", self.shard);
        if !self.is_interrupted
            && let Ok(Ok(())) = timeout(ROLLBACK_TIMEOUT, traced(span, self.call(|session| session.rollback()))).await
        {
            self.give_back();
            return true;
        }
        if let Link::Open(session) = std::mem::replace(&mut self.link, Link::Ended)
            && check_reachable(&self.shard, self.epoch).is_ok()
        {
            drop(session.close().await);
        }
        false
    }

    fn give_back(&mut self) {
        // The claim is removed first, so that the connection never shows with two transactions.
        self.presence.leave();
        if let Link::Open(session) = std::mem::replace(&mut self.link, Link::Ended) {
            session.release();
        }
    }

    /// Gives back the connection of a branch that has committed.
    pub fn release(mut self) {
        self.give_back();
    }

    /// Rolls back, and says whether the shard has confirmed that. If not, a prepared branch is left for recovery.
    pub async fn rollback(mut self) -> bool {
        self.send_rollback().await
    }
}

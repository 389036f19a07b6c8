//! A transaction whose statements come a few at a time, and which commits together with a write to the log.
//!
//! It cannot know its shards in advance, so a branch opens as one of several writers, and it may take
//! shards out of order. Only a read of several new shards has branches of its own, for its cut. The
//! caller must bound its time.

use super::Coordinator;
use super::commit::{Ending, Succeeded};
use super::execute::{self, Step};
use super::in_flight::{Abort, Entry};
use super::lanes::{Admitted, Kind, Place, Ticket};
use super::open::{self, Branches, Needed, Opener};
use super::outbox::Outbox;
use super::request::{Failure, Operation, Reply};
use super::seat::{Fare, Seat};
use crate::engine::Isolation;
use crate::envelope::Origin;
use crate::error::{Code, Error, Result};
use crate::ids::{ShardId, TransactionId};
use crate::log::{Batch, Wait};
use crate::routing::TableLocks;
use crate::shards::{Branch, Budget, Outcome, Rank, Role, Shard};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tracing::Instrument;

/// The least that its shards get to prepare, even if its work has ended just in time.
pub const PREPARE_TIME: Duration = Duration::from_secs(5);

pub struct Stepwise<'a> {
    pub(super) coordinator: &'a Arc<Coordinator>,
    name: &'a str,
    /// From its first branch on.
    entry: Option<Entry<'a>>,
    pub(super) abort: Abort,
    opener: Opener,
    branches: Branches,
    table_locks: TableLocks,
    /// The branches that only other calls have needed so far.
    inherited: BTreeSet<ShardId>,
    budget: Budget,
    operations: usize,
    outbox: Outbox,
    /// Of the plugin's call under way.
    origin: Option<Origin>,
    /// Once there is one, it can only roll back.
    failure: Option<Error>,
    /// The most steps in a convoy that it may join.
    group_commit_size: usize,
    place: Option<Place>,
    seat: Option<Seat>,
    /// The metrics count a convoy of one-shot transactions by its riders.
    is_counted: bool,
    /// It has one shard, and logs nothing with its commit, which is then a local one and may end in doubt.
    pub(super) is_local: bool,
}

pub enum Ended {
    Committed,
    /// Its convoy rolled back. Run it again, alone.
    Unseated,
}

impl<'a> Stepwise<'a> {
    fn new(coordinator: &'a Arc<Coordinator>, name: &'a str) -> Self {
        Self {
            coordinator,
            name,
            entry: None,
            abort: Abort::retryable(),
            opener: Opener::new(None),
            branches: Branches::new(),
            table_locks: TableLocks::default(),
            inherited: BTreeSet::new(),
            budget: Budget::new(coordinator.limits.result_bytes),
            operations: 0,
            outbox: Outbox::default(),
            origin: None,
            failure: None,
            group_commit_size: 1,
            place: None,
            seat: None,
            is_counted: true,
            is_local: false,
        }
    }

    /// It takes its riders' locks in no order, so it loses any deadlock.
    pub(super) fn convoy(coordinator: &'a Arc<Coordinator>, name: &'a str, is_counted: bool, is_local: bool) -> Self {
        let opener = Opener { rank: Rank::yielding(), isolation: None };
        Self { opener, is_counted, is_local, ..Self::new(coordinator, name) }
    }
}

impl Coordinator {
    /// It reads the latest rows, and loses any deadlock.
    pub fn own_work<'a>(self: &'a Arc<Self>, name: &'a str) -> Stepwise<'a> {
        let opener = Opener { rank: Rank::yielding(), isolation: Some(Isolation::ReadCommitted) };
        Stepwise { opener, ..Stepwise::new(self, name) }
    }

    /// With a `group_commit_size` above 1, it takes one call of `execute`, and may share a commit; see [`super::lanes`].
    pub fn stepwise<'a>(self: &'a Arc<Self>, name: &'a str, group_commit_size: usize, origin: Origin) -> Stepwise<'a> {
        Stepwise { group_commit_size, origin: Some(origin), ..Stepwise::new(self, name) }
    }
}

impl Stepwise<'_> {
    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// Readies it for several calls, which take their locks in no order. It loses any deadlock, and takes these
    /// shards now, in order. Call this first.
    pub async fn share(&mut self, shards: &[Arc<Shard>]) -> Result<()> {
        let mut needed = Needed::default();
        shards.iter().for_each(|shard| needed.add(shard, false));
        self.opener.rank = Rank::yielding();
        self.pin().await?;
        self.open_as(needed, false).await.map(drop)
    }

    /// A database's default level may keep one snapshot for all of a branch's statements.
    async fn pin(&mut self) -> Result<()> {
        self.table_locks.pin(&self.coordinator.router.placements.moving()).await
    }

    /// For statements of the runtime's own, in a transaction from [`Coordinator::own_work`].
    pub async fn branch(&mut self, shard: &Arc<Shard>, writes: bool) -> Result<&mut Branch> {
        let mut needed = Needed::default();
        needed.add(shard, writes);
        self.open_as(needed, false).await?;
        self.branches
            .get_mut(&shard.id)
            .map(|open| &mut open.branch)
            .ok_or_else(|| Code::Internal.error("a branch is missing"))
    }

    /// What follows is another plugin call, with limits of its own. Its events go where they would if it were alone.
    pub async fn next_call(&mut self, origin: Origin) -> Result<()> {
        (self.origin, self.operations, self.inherited) = (Some(origin), 0, self.branches.keys().cloned().collect());
        self.budget = Budget::new(self.coordinator.limits.result_bytes);
        self.outbox.place(self.coordinator).await
    }

    /// The shards on which it keeps all other writers out.
    pub fn exclusive_shards(&self) -> impl Iterator<Item = &Arc<Shard>> {
        self.branches.values().filter(|open| open.branch.is_exclusive()).map(|open| &open.branch.shard)
    }

    /// Dooms it for a reason of the caller's.
    pub fn fail(&mut self, error: Error) -> Error {
        self.failure.get_or_insert(error).clone()
    }

    pub async fn execute(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        // This stays if the call is cancelled.
        self.failure = Some(Code::Cancelled.error("a statement was cut short"));
        let outcomes = self.plan_and_run(operations).await;
        self.failure = outcomes.as_ref().err().cloned();
        outcomes
    }

    async fn plan_and_run(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        let most = self.coordinator.limits.operations;
        self.operations += operations.len();
        if self.operations > most {
            return Err(Code::LimitExceeded.error(format!("there are more operations than limits.operations ({most})")));
        }
        if self.group_commit_size > 1 && self.operations > operations.len() {
            return Err(Code::Internal.error("a step that may share its commit has a second list of statements"));
        }
        if self.group_commit_size == 1 {
            self.pin().await?;
        }
        let steps: Arc<[Step]> = self
            .coordinator
            .plan(operations, self.branches.keys().cloned().collect(), false, &mut self.table_locks)
            .await?
            .into();
        if let Some(origin) = &self.origin {
            self.outbox.note(self.coordinator, operations, &steps, origin)?;
        }
        if self.group_commit_size > 1 {
            let ticket = Ticket {
                kind: Kind::SagaSteps,
                steps: steps.clone(),
                marker: None,
                group_commit_size: self.group_commit_size,
                deadline: None,
            };
            match self.coordinator.join_lane(ticket).await {
                Admitted::Alone(place) => self.place = place,
                Admitted::Shared(outcomes, seat) => {
                    self.seat = Some(seat);
                    return Ok(outcomes);
                }
            }
        }
        self.open(&steps).await?;
        let outcomes = self.coordinator.execute(&steps, &mut self.branches, &self.budget).await;
        open::release_readers(&mut self.branches).await;
        outcomes
    }

    pub(super) async fn open(&mut self, steps: &[Step]) -> Result<&TransactionId> {
        let mut needed = execute::needed(steps);
        needed.0.iter_mut().for_each(|(shard, (_, writes))| *writes |= execute::may_hide_writes(steps, shard));
        let read = needed.0.iter().filter(|(_, (_, writes))| !writes).map(|(shard, _)| shard);
        let (inherited, new): (Vec<_>, Vec<_>) = read
            .filter(|shard| !self.branches.contains_key(*shard) || self.inherited.contains(*shard))
            .partition(|shard| self.inherited.contains(*shard));
        // Nobody else commits on a shard that a branch has to itself.
        let is_still = new.is_empty() && inherited.iter().all(|shard| self.branches[*shard].branch.is_exclusive());
        if !inherited.is_empty() && !is_still && inherited.len() + new.len() > 1 {
            return Err(Code::Conflict.error("a read of several shards needs a cut, and so cannot be part of a batch"));
        }
        let takes_cut = new.len() > 1;
        self.inherited.retain(|shard| !needed.writes(shard));
        self.open_as(needed, takes_cut).await
    }

    async fn open_as(&mut self, mut needed: Needed, takes_cut: bool) -> Result<&TransactionId> {
        let (is_first, start) = (self.entry.is_none(), Instant::now());
        let enter = || {
            let id = TransactionId::new(Some(self.name), chrono::Utc::now());
            self.coordinator.in_flight.enter_as(id, self.opener.rank, self.abort.clone(), self.is_counted)
        };
        let id = &self.entry.get_or_insert_with(enter).id;
        needed.0.retain(|shard, (_, writes)| self.branches.get_mut(shard).map(|open| open.writes |= *writes).is_none());

        let writer = if self.is_local { Role::OnlyWriter(id, None) } else { Role::OneOfWriters(id) };
        let role = |_: &Shard, writes: bool| if takes_cut && !writes { Role::Reader } else { writer };
        self.opener.begin(&needed, role, &mut self.branches).await?;
        self.coordinator.cut_readers(&mut self.branches).await?;
        if let Some(place) = self.place.as_ref().filter(|_| is_first) {
            place.observe(start.elapsed());
        }
        Ok(id)
    }

    pub(super) fn shards(&self) -> Vec<ShardId> {
        self.branches.keys().cloned().collect()
    }

    /// In the order of their shards' ids.
    pub(super) fn branches(&mut self) -> impl Iterator<Item = &mut Branch> {
        self.branches.values_mut().map(|open| &mut open.branch)
    }

    async fn store_events(&mut self) -> Result<()> {
        let mut needed = Needed::default();
        self.outbox.place(self.coordinator).await?;
        self.outbox.add_shards_to(&mut needed);
        if !needed.0.is_empty() {
            self.open_as(needed, false).await?;
        }
        self.outbox.store(&mut self.branches).await
    }

    /// Commits, with `changes` in the log if and only if it does. An error in their place rolls it back.
    /// The outcome is never in doubt. This must not be cancelled.
    pub async fn end(mut self, changes: Result<Batch>, deadline: Instant) -> Result<Ended> {
        let mut changes = changes.and_then(|changes| self.failure.take().map_or(Ok(changes), Err));
        if let Some(seat) = self.seat.take() {
            // Its error may come from another step's rows, which will now never commit.
            let Ok(changes) = changes else { return Ok(Ended::Unseated) };
            let verdict = seat.commit(Fare { changes, reply: None }).await;
            return Ok(if verdict.is_ok() { Ended::Committed } else { Ended::Unseated });
        }
        if changes.is_ok() {
            let late = |_| Code::Timeout.error("its events could not be stored in time");
            changes = tokio::time::timeout_at(deadline, self.store_events()).await.map_err(late).flatten().and(changes);
        }
        self.end_and(changes, deadline, |outcome| outcome.map(|_| Ended::Committed)).await
    }

    /// Calls `then` as soon as the outcome is known, with the shards that are left to recovery, and tidies up afterwards.
    pub(super) async fn end_and<T: Send>(
        self,
        changes: Result<Batch>,
        deadline: Instant,
        then: impl FnOnce(Result<Vec<ShardId>>) -> T + Send,
    ) -> T {
        let Self { coordinator, entry, branches, table_locks, place, is_local, .. } = self;
        let changes = entry.as_ref().map_or(Ok(()), Entry::seal).and(changes);
        let then = |outcome: Result<_>| {
            drop(place);
            then(outcome)
        };
        let Some(entry) = entry.filter(|_| branches.values().any(|open| open.writes)) else {
            open::abandon(branches).await;
            let Ok(changes) = changes else { return then(changes.map(|_| Vec::new())) };
            coordinator.log.write(Wait::Durable, |batch| batch.append(changes)).await;
            return then(Ok(Vec::new()));
        };
        let span = tracing::info_span!("transaction", id = %entry.id);
        let changes = changes.map(|changes| (!is_local).then_some(changes));
        let result = changes.map(|changes| Succeeded { results: Box::default(), kept: None, changes });
        let tell = |outcome: Result<Reply, Failure>| {
            then(outcome.map(|reply| reply.pending_shards).map_err(|failure| failure.error))
        };
        let ending = Ending { entry, branches, released: Vec::new(), table_locks, result, key: None, deadline };
        Box::pin(coordinator.end(ending, tell).instrument(span)).await
    }
}

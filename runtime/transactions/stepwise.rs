//! A transaction whose statements come a few at a time, and which commits together with a write to the log.
//!
//! It cannot know its shards in advance, so a branch opens as one of several writers, and it may take
//! shards out of order. Only a read of several new shards has branches of its own, for its cut. The
//! caller must bound its time.

use super::commit::{Ending, Succeeded};
use super::execute::{self, Step};
use super::in_flight::{Abort, Entry};
use super::lanes::{Admitted, Place, Seat};
use super::open::{self, Branches, Needed, Opener};
use super::outbox::Outbox;
use super::{Coordinator, Failure, Operation, Reply};
use crate::envelope::Origin;
use crate::error::{Code, Error, Result};
use crate::ids::{ShardId, TransactionId};
use crate::log::{Batch, Wait};
use crate::shards::{Budget, Outcome, Rank, Role, Shard};
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::time::Instant;
use tracing::Instrument;

pub struct Stepwise<'a> {
    pub(super) coordinator: &'a Arc<Coordinator>,
    name: &'a str,
    /// From its first branch on.
    entry: Option<Entry<'a>>,
    pub(super) abort: Abort,
    opener: Opener,
    branches: Branches,
    /// The branches that only other calls have needed so far.
    inherited: BTreeSet<ShardId>,
    budget: Budget,
    operations: usize,
    outbox: Outbox,
    /// Of the plugin's call under way.
    origin: Option<Origin>,
    /// Once there is one, it can only roll back.
    failure: Option<Error>,
    /// The most steps in a group that it may join.
    group_size: usize,
    place: Option<Place>,
    seat: Option<Seat>,
}

pub enum Ended {
    Committed,
    /// Its group rolled back. Run it again, alone.
    Unseated,
}

impl<'a> Stepwise<'a> {
    pub(super) fn new(coordinator: &'a Arc<Coordinator>, name: &'a str, place: Option<Place>) -> Self {
        Self {
            coordinator,
            name,
            entry: None,
            abort: Abort::retryable(),
            opener: Opener::new(None),
            branches: Branches::new(),
            inherited: BTreeSet::new(),
            budget: Budget::new(coordinator.limits.result_bytes),
            operations: 0,
            outbox: Outbox::default(),
            origin: None,
            failure: None,
            group_size: 1,
            place,
            seat: None,
        }
    }
}

impl Coordinator {
    /// With a `group_size` above 1, it takes one call of `execute`, and may share a commit; see [`super::lanes`].
    pub fn stepwise<'a>(self: &'a Arc<Self>, name: &'a str, group_size: usize, origin: Origin) -> Stepwise<'a> {
        Stepwise { group_size, origin: Some(origin), ..Stepwise::new(self, name, None) }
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
        self.open_as(needed, false).await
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
        if self.group_size > 1 && self.operations > operations.len() {
            return Err(Code::Internal.error("a step that may share its commit has a second list of statements"));
        }
        let steps: Arc<[Step]> =
            self.coordinator.plan(operations, self.branches.keys().cloned().collect(), false).await?.into();
        if let Some(origin) = &self.origin {
            self.outbox.note(self.coordinator, operations, &steps, origin)?;
        }
        if self.group_size > 1 {
            match self.coordinator.join_lane(&steps, self.group_size).await {
                Admitted::Alone(place) => self.place = place,
                Admitted::Shared(outcomes, seat) => {
                    self.seat = Some(seat);
                    return Ok(outcomes);
                }
            }
        }
        self.open(&steps).await?;
        let outcomes = self.run(&steps).await;
        open::release_readers(&mut self.branches).await;
        outcomes
    }

    pub(super) async fn open(&mut self, steps: &[Step]) -> Result<()> {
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

    async fn open_as(&mut self, mut needed: Needed, takes_cut: bool) -> Result<()> {
        let (is_first, start) = (self.entry.is_none(), Instant::now());
        let enter = || {
            let id = TransactionId::new(Some(self.name), chrono::Utc::now());
            self.coordinator.in_flight.enter(id, self.opener.rank, self.abort.clone())
        };
        let id = &self.entry.get_or_insert_with(enter).id;
        needed.0.retain(|shard, (_, writes)| self.branches.get_mut(shard).map(|open| open.writes |= *writes).is_none());

        let role = |_: &Shard, writes: bool| if takes_cut && !writes { Role::Reader } else { Role::OneOfWriters(id) };
        self.opener.begin(&needed, role, &mut self.branches).await?;
        self.coordinator.cut_readers(&mut self.branches).await?;
        if let Some(place) = self.place.as_ref().filter(|_| is_first) {
            place.observe(start.elapsed());
        }
        Ok(())
    }

    pub(super) async fn run(&mut self, steps: &[Step]) -> Result<Vec<Outcome>> {
        self.coordinator.execute(steps, &mut self.branches, &self.budget).await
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
            return Ok(if seat.commit(changes).await { Ended::Committed } else { Ended::Unseated });
        }
        if changes.is_ok() {
            let late = |_| Code::Timeout.error("its events could not be stored in time");
            changes = tokio::time::timeout_at(deadline, self.store_events()).await.map_err(late).flatten().and(changes);
        }
        self.end_and(changes, deadline, |outcome| outcome.map(|()| Ended::Committed)).await
    }

    /// Calls `then` as soon as the outcome is known, and tidies up afterwards.
    pub(super) async fn end_and<T: Send>(
        self,
        changes: Result<Batch>,
        deadline: Instant,
        then: impl FnOnce(Result<()>) -> T + Send,
    ) -> T {
        let Self { coordinator, entry, branches, place, .. } = self;
        let changes = entry.as_ref().map_or(Ok(()), Entry::seal).and(changes);
        let Some(entry) = entry.filter(|_| branches.values().any(|open| open.writes)) else {
            open::abandon(branches).await;
            let Ok(changes) = changes else { return then(changes.map(drop)) };
            coordinator.log.write(Wait::Durable, |batch| batch.append(changes)).await;
            return then(Ok(()));
        };
        let span = tracing::info_span!("transaction", id = %entry.id);
        let result = changes.map(|changes| Succeeded { results: Box::default(), kept: None, changes: Some(changes) });
        let tell = |outcome: Result<Reply, Failure>| {
            drop(place);
            then(outcome.map(drop).map_err(|failure| failure.error))
        };
        let ending = Ending { entry, branches, released: Vec::new(), result, key: None, deadline };
        Box::pin(coordinator.end(ending, tell).instrument(span)).await
    }
}

//! Runs the riders of a convoy one after another in one transaction, so that they share its BEGIN, its commit and its
//! syncs.
//!
//! One-shot transactions on one shard share a local commit. Each has in it the marker that it would have alone, so
//! recovery knows nothing of convoys. Any other convoy has two phases, and what its riders log is one write with its decision.
//!
//! A convoy only ever saves time. If anything in it fails or is slow, it rolls back, and each rider runs alone as if it
//! had never joined. So none sees another's error, or waits long for its locks. If the fault lies with a few riders,
//! only those leave, and the convoy starts again.

use super::Coordinator;
use super::lanes::{Admitted, Kind, Place, Rider, Ticket};
use super::seat::{Fare, Seat, Verdict};
use super::stepwise::{PREPARE_TIME, Stepwise};
use crate::error::{Code, Error, Result};
use crate::ids::TransactionId;
use crate::log::{Batch, Wait};
use crate::routing::Target;
use crate::shards::{Branch, Budget, Outcome, Query};
use futures_util::future::{OptionFuture, maybe_done};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

/// For one call to a shard, by how slow the BEGIN was: a call may have to prepare its statements first. Far shorter than
/// PostgreSQL waits before it breaks a deadlock.
const CALL_TIMES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// From its BEGIN until all riders are ready to commit.
const CONVOY_TIME: Duration = Duration::from_secs(1);
const MAX_STARTS: usize = 3;

async fn quickly<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(limit, work).await.map_err(|_| Code::Timeout.error("a convoy was slow; each of its riders runs alone"))?
}

/// An error's `operation` is the position of the query that it came from, if it came from one.
async fn run_on(branch: &mut Branch, queries: &[(&Query, &Budget)], call_time: Duration) -> Result<Vec<Outcome>> {
    let mut outcomes = Vec::new();
    while outcomes.len() < queries.len() {
        let batch = crate::shards::Batch { statements: &queries[outcomes.len()..], is_pipelined: true, end: None };
        let ran = quickly(call_time, async { branch.submit(batch).await.whole().map(|done| done.outcomes) }).await;
        outcomes
            .extend(ran.map_err(|error| Error { operation: error.operation.map(|at| outcomes.len() + at), ..error })?);
    }
    Ok(outcomes)
}

/// One start of a convoy.
struct Trip<'a> {
    transaction: Stepwise<'a>,
    call_time: Duration,
    /// The positions of the riders whose own statements have failed.
    culprits: BTreeSet<usize>,
    /// One for each seat.
    verdicts: Vec<oneshot::Sender<Verdict>>,
}

impl Trip<'_> {
    /// Shard by shard, in the order of their ids, as each rider would alone.
    async fn run_statements(&mut self, tickets: &[&Ticket]) -> Result<Vec<Vec<Outcome>>> {
        let result_bytes = self.transaction.coordinator.limits.result_bytes;
        let budgets = Vec::from_iter(tickets.iter().map(|_| Budget::new(result_bytes)));
        let targets: Vec<(usize, &Target)> = (tickets.iter().enumerate())
            .flat_map(|(rider, ticket)| {
                ticket.steps.iter().flat_map(|step| &step.plan.targets).map(move |one| (rider, one))
            })
            .collect();
        let (mut parts, own_budget) = (vec![Outcome::default(); targets.len()], Budget::for_own_use());
        for branch in self.transaction.branches() {
            let marking = |(rider, ticket): (usize, &&Ticket)| {
                Some((rider, branch.shard.markers.insert(ticket.marker.as_ref()?)))
            };
            let markers = Vec::from_iter(tickets.iter().enumerate().filter_map(marking));
            let here = Vec::from_iter((0..targets.len()).filter(|index| targets[*index].1.shard.id == branch.shard.id));
            let statements = here
                .iter()
                .map(|index| targets[*index])
                .map(|(rider, target)| (rider, (&target.query, &budgets[rider])));
            let (owners, queries): (Vec<_>, Vec<_>) =
                markers.iter().map(|(rider, insert)| (*rider, (insert, &own_budget))).chain(statements).unzip();
            let outcomes = run_on(branch, &queries, self.call_time).await.map_err(|error| {
                let is_refusal = matches!(error.code, Code::ConstraintViolation | Code::DataError | Code::InvalidValue);
                self.culprits.extend(error.operation.filter(|_| is_refusal).and_then(|at| owners.get(at)));
                Error { operation: None, ..error }
            })?;
            for (outcome, index) in outcomes.into_iter().skip(markers.len()).zip(here) {
                parts[index] = targets[index].1.check(outcome)?;
            }
        }
        let (mut parts, mut all, mut failure) = (parts.into_iter(), Vec::new(), None);
        for (rider, (ticket, budget)) in tickets.iter().zip(&budgets).enumerate() {
            let mut outcomes = Vec::new();
            for step in ticket.steps.iter() {
                match step.conclude(parts.by_ref().take(step.plan.targets.len()).collect(), budget).await {
                    Ok(outcome) => outcomes.push(outcome),
                    Err(error) => {
                        self.culprits.insert(rider);
                        failure.get_or_insert(error);
                    }
                }
            }
            all.push(outcomes);
        }
        failure.map_or(Ok(all), Err)
    }

    /// Gives what the riders log if it commits. They stay in `riders` unless they get a seat.
    async fn carry(&mut self, id: TransactionId, riders: &mut Vec<Rider>) -> Result<Batch> {
        riders.retain(|rider| !rider.admitted.is_closed());
        if riders.is_empty() {
            return Err(Code::Cancelled.error("all have left the convoy"));
        }
        let outcomes = self.run_statements(&Vec::from_iter(riders.iter().map(|rider| &rider.ticket))).await?;
        let mut fares = Vec::new();
        for (rider, outcomes) in riders.drain(..).zip(outcomes) {
            let ((fare, paid), (tell, verdict)) = (oneshot::channel(), oneshot::channel());
            let (shards, is_local) = (self.transaction.shards(), self.transaction.is_local);
            let seat = Seat { convoy: id.clone(), shards, is_local, fare, verdict };
            let _ = rider.admitted.send(Admitted::Shared(outcomes, seat));
            fares.push(paid);
            self.verdicts.push(tell);
        }
        let (mut all, mut replies) = (Batch::default(), Vec::new());
        for paid in fares {
            let Fare { changes, reply } = paid.await.map_err(|_| Code::Cancelled.error("a rider left its convoy"))?;
            all.append(changes);
            replies.extend(reply);
        }
        let budget = Budget::for_own_use();
        for branch in self.transaction.branches() {
            let updates =
                Vec::from_iter(replies.iter().map(|(key, reply)| branch.shard.markers.store_reply(key, reply)));
            run_on(branch, &Vec::from_iter(updates.iter().map(|update| (update, &budget))), self.call_time).await?;
        }
        Ok(all)
    }
}

impl Coordinator {
    /// How long a rider may wait for its convoy, and that for its connections. The breaker cannot see who waits in a lane.
    pub(super) fn convoy_patience(&self) -> Duration {
        self.settings.get().breaker_timeout / 2
    }

    /// A rider that is dropped runs alone.
    pub(super) async fn run_convoy(self: Arc<Self>, mut riders: Vec<Rider>, place: Place) {
        let mut place = Some(place);
        for number in 1..=MAX_STARTS {
            if riders.len() > 1 {
                self.run_trip(&mut riders, &mut place, number).await;
            }
        }
    }

    /// Leaves the riders and the place only if they should start again.
    async fn run_trip(self: &Arc<Self>, riders: &mut Vec<Rider>, place: &mut Option<Place>, number: usize) {
        let Ticket { kind, steps, marker, .. } = &riders[0].ticket;
        let (steps, is_local, start) = (steps.clone(), marker.is_some(), Instant::now());
        let name = if *kind == Kind::SagaSteps { "steps" } else { "convoy" };
        let mut transaction = Stepwise::convoy(self, name, *kind == Kind::SagaSteps, is_local);
        let deadline = riders.iter().filter_map(|rider| rider.ticket.deadline).min();
        // Riders that start again have waited once already.
        let patience = if number == 1 { self.convoy_patience() } else { CALL_TIMES[1] };
        let opened = quickly(patience, transaction.open(&steps)).await.cloned();
        place.iter().filter(|_| number == 1 && opened.is_ok()).for_each(|place| place.observe(start.elapsed()));

        let call_time = (10 * start.elapsed()).clamp(CALL_TIMES[0], CALL_TIMES[1]);
        let mut trip = Trip { transaction, call_time, culprits: BTreeSet::new(), verdicts: Vec::new() };
        let mut changes = quickly(CONVOY_TIME, async { trip.carry(opened?, riders).await }).await;
        let Trip { transaction, culprits, verdicts, .. } = trip;
        let after_commit = changes.as_mut().ok().filter(|_| is_local).map(std::mem::take);

        let (ended, verdict) = oneshot::channel();
        let tell = |verdict: Verdict| {
            let starts_again = number < MAX_STARTS && (1..=riders.len() / 2).contains(&culprits.len());
            let mut positions = 0..;
            riders.retain(|_| starts_again && positions.next().is_some_and(|rider| !culprits.contains(&rider)));
            if let (Some(place), Err(error)) = (place.take_if(|_| !starts_again), &verdict) {
                place.note_failure(error);
            }
            drop(ended.send(verdict));
        };
        let pass_on = async {
            let verdict = verdict.await.expect("a transaction tells its outcome");
            // The markers are the durable record, but a rider should stay in flight until the log has its outcome.
            let changes = after_commit.filter(|_| verdict.is_ok());
            let write = changes.map(|changes| self.log.write(Wait::Visible, |batch| *batch = changes));
            let mut written = std::pin::pin!(maybe_done(OptionFuture::from(write)));
            tokio::select! {
                biased;
                () = &mut written => {}
                _ = self.log.given_up() => {}
            }
            verdicts.into_iter().for_each(|seat| _ = seat.send(verdict.clone()));
            written.await;
        };
        // To give up on a local commit is to leave it in doubt, so that gets all the riders' time.
        let soon = Instant::now() + PREPARE_TIME;
        let deadline = deadline.filter(|deadline| is_local || *deadline < soon).unwrap_or(soon);
        tokio::join!(transaction.end_and(changes, deadline, tell), pass_on);
    }
}

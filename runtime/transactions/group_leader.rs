//! Leads one commit group: carries out the effects of [`protocol::group_commit`](crate::protocol::group_commit).

use super::context::Context;
use super::groups::{
    Admitted, Candidate, Contribution, GROUP_NAME, GroupKind, GroupOutcome, Membership, Slot, Waiting,
};
use super::reply::{Committed, Failure};
use super::transaction::{PREPARE_TIME, Settings, Transaction};
use crate::error::{Code, Error, Result};
use crate::executor::{Step, needed};
use crate::log::{self, Wait};
use crate::protocol::State;
use crate::protocol::group_commit::{Effect, Event, Group, Members, Verdict};
use crate::routing::Target;
use crate::shards::{Batch, Branch, Budget, Outcome, Query, Rank};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

/// The limit on one call to a shard lies between these, by how slow the BEGIN was: a call may have to prepare its
/// statements first. Both are far shorter than PostgreSQL waits before it breaks a deadlock.
const CALL_TIMES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// The limit on the time from a group's BEGIN until all its members are ready to commit.
const GROUP_TIME: Duration = Duration::from_secs(1);

async fn by<T>(deadline: Instant, work: impl Future<Output = Result<T>>) -> Result<T> {
    let slow = |_| Code::Timeout.error("a commit group was slow; each of its members runs alone");
    timeout_at(deadline, work).await.map_err(slow)?
}

/// An error's `operation` is the position of the statement that it came from, if it came from one.
async fn run_on(branch: &mut Branch, statements: &[(&Query, &Budget)], call_time: Duration) -> Result<Vec<Outcome>> {
    let mut outcomes = Vec::new();
    while let rest @ [_, ..] = &statements[outcomes.len()..] {
        let submit =
            async { branch.submit(Batch { statements: rest, is_pipelined: true, ..Batch::default() }).await.whole() };
        let submitted = by(Instant::now() + call_time, submit).await;
        let placed = |error: Error| Error { operation: error.operation.map(|at| outcomes.len() + at), ..error };
        outcomes.extend(submitted.map_err(placed)?.outcomes);
    }
    Ok(outcomes)
}

/// One transaction of a group. A group that starts again has another.
struct Attempt {
    transaction: Transaction,
    call_time: Duration,
    /// All the members must be ready to commit by then.
    ready_by: Instant,
    /// The earliest of the members' own deadlines.
    deadline: Option<Instant>,
    /// Each member's results, until it gets them.
    results: Vec<Vec<Outcome>>,
    /// What the members log, or why the attempt has failed.
    records: Result<log::Batch>,
}

impl Attempt {
    /// Goes shard by shard, in the order of their ids, as each member would alone.
    async fn run_statements(&mut self, members: &[(usize, &Candidate)], culprits: &mut Members) -> Result<()> {
        let result_bytes = self.transaction.context().limits.result_bytes;
        let budgets = Vec::from_iter(members.iter().map(|_| Budget::new(result_bytes)));
        let mut targets = Vec::<(usize, &Target)>::new();
        for (at, (_, candidate)) in members.iter().enumerate() {
            targets.extend(candidate.steps.iter().flat_map(|step| &step.plan.targets).map(|target| (at, target)));
        }
        let (mut parts, own_budget) = (vec![Outcome::default(); targets.len()], Budget::for_own_use());
        for open in self.transaction.branches().values_mut() {
            let shard = open.branch.shard.clone();
            let marker =
                |(at, (_, one)): (usize, &(_, &Candidate))| Some((at, shard.markers.insert(one.marker.as_ref()?)));
            let markers = Vec::from_iter(members.iter().enumerate().filter_map(marker));
            let here = Vec::from_iter((0..targets.len()).filter(|index| targets[*index].1.shard.id == shard.id));
            let statements =
                here.iter().map(|index| targets[*index]).map(|(at, target)| (at, (&target.query, &budgets[at])));
            let (owners, statements): (Vec<_>, Vec<_>) =
                markers.iter().map(|(at, insert)| (*at, (insert, &own_budget))).chain(statements).unzip();
            let outcomes = run_on(&mut open.branch, &statements, self.call_time).await.map_err(|error| {
                let is_refusal = matches!(error.code, Code::ConstraintViolation | Code::DataError | Code::InvalidValue);
                let owner = error.operation.filter(|_| is_refusal).and_then(|position| owners.get(position));
                culprits.extend(owner.map(|at| members[*at].0));
                Error { operation: None, ..error }
            })?;
            for (outcome, index) in outcomes.into_iter().skip(markers.len()).zip(here) {
                parts[index] = targets[index].1.check(outcome)?;
            }
        }
        let (mut parts, mut failure) = (parts.into_iter(), None);
        for ((member, candidate), budget) in members.iter().zip(&budgets) {
            let mut outcomes = Vec::new();
            for step in candidate.steps.iter() {
                match step.conclude(parts.by_ref().take(step.plan.targets.len()).collect(), budget).await {
                    Ok(outcome) => outcomes.push(outcome),
                    Err(error) => {
                        culprits.insert(*member);
                        failure.get_or_insert(error);
                    }
                }
            }
            self.results.push(outcomes);
        }
        failure.map_or(Ok(()), Err)
    }

    /// Stores the members' replies in their markers, and gives what they log.
    async fn collect(&mut self, contributions: Vec<oneshot::Receiver<Contribution>>) -> Result<log::Batch> {
        let (mut all, mut replies, budget) = (log::Batch::default(), Vec::new(), Budget::for_own_use());
        for contribution in contributions {
            let left = |_| Code::Cancelled.error("a member left its commit group");
            let Contribution { records, reply } = contribution.await.map_err(left)?;
            all.append(records);
            replies.extend(reply);
        }
        for open in self.transaction.branches().values_mut() {
            let markers = &open.branch.shard.markers;
            let updates = Vec::from_iter(replies.iter().map(|(key, reply)| markers.store_reply(key, reply)));
            let statements = Vec::from_iter(updates.iter().map(|update| (update, &budget)));
            run_on(&mut open.branch, &statements, self.call_time).await?;
        }
        Ok(all)
    }
}

struct Leader {
    context: Arc<Context>,
    machine: Group,
    effects: VecDeque<Effect>,
    kind: GroupKind,
    /// The first member's steps, whose shards are those of every member.
    steps: Arc<[Step]>,
    /// The members that have not been given their results.
    waiting: BTreeMap<usize, Waiting>,
    /// The members that have been given their results, and now wait for the outcome.
    joined: BTreeMap<usize, oneshot::Sender<GroupOutcome>>,
    slot: Option<Slot>,
}

/// Starts the task that runs these transactions as one group.
pub fn lead_group(context: Arc<Context>, waiting: Vec<Waiting>, slot: Slot) {
    let Candidate { kind, steps, marker, .. } = &waiting[0].candidate;
    let (machine, effects) = Group::start(waiting.len(), marker.is_some());
    let leader = Leader {
        context: context.clone(),
        machine,
        effects: effects.into(),
        kind: *kind,
        steps: steps.clone(),
        waiting: waiting.into_iter().enumerate().collect(),
        joined: BTreeMap::new(),
        slot: Some(slot),
    };
    context.tasks.track(Box::pin(leader.drive()).instrument(tracing::trace_span!(GROUP_NAME)));
}

impl Leader {
    fn handle(&mut self, event: Event) {
        self.effects.extend(self.machine.handle(event));
    }

    async fn drive(mut self) {
        let mut attempt = None;
        while let Some(effect) = self.effects.pop_front() {
            attempt = match (effect, attempt) {
                (Effect::Run, None) => Some(self.run().await),
                (Effect::Collect, Some(attempt)) => Some(self.collect(attempt).await),
                (Effect::Commit(_) | Effect::RollBack, Some(attempt)) => {
                    self.end(attempt).await;
                    None
                }
                (effect, _) => unreachable!("group commit protocol: {effect:?} out of turn"),
            };
        }
    }

    async fn run(&mut self) -> Attempt {
        let (is_of_steps, is_first) = (self.kind == GroupKind::SagaSteps, self.machine.is_first_attempt());
        let settings = Settings {
            // A group takes its members' locks in no fixed order, so it must be the victim of any deadlock.
            rank: Rank::yielding(),
            has_records: self.machine.terms().has_records,
            // The metrics count one-shot transactions by themselves.
            is_counted: is_of_steps,
            ..Settings::own_work(if is_of_steps { "steps" } else { GROUP_NAME })
        };
        let (mut transaction, start) = (Transaction::begin(&self.context, settings), Instant::now());
        let deadline = self.waiting.values().filter_map(|waiting| waiting.candidate.deadline).min();
        // Members that start again have waited once already.
        let patience = if is_first { transaction.group_patience() } else { CALL_TIMES[1] };
        let opened = by(start + patience, transaction.open_all(&needed(&self.steps))).await;
        self.slot.iter().filter(|_| is_first && opened.is_ok()).for_each(|slot| slot.observe(start.elapsed()));
        for (member, _) in Vec::from_iter(self.waiting.extract_if(.., |_, waiting| waiting.admitted.is_closed())) {
            self.handle(Event::Left(member));
        }

        let call_time = (10 * start.elapsed()).clamp(CALL_TIMES[0], CALL_TIMES[1]);
        let (ready_by, records) = (Instant::now() + GROUP_TIME, Ok(log::Batch::default()));
        let mut attempt = Attempt { transaction, call_time, ready_by, deadline, results: Vec::new(), records };
        let members = Vec::from_iter(self.waiting.iter().map(|(member, waiting)| (*member, &waiting.candidate)));
        let mut culprits = Members::new();
        let ran = match opened {
            Ok(_) if members.is_empty() => Err(Code::Cancelled.error("all have left the commit group")),
            Ok(_) => by(ready_by, attempt.run_statements(&members, &mut culprits)).await,
            Err(error) => Err(error),
        };
        self.handle(if ran.is_ok() { Event::Ran } else { Event::Failed(culprits) });
        attempt.records = ran.and(attempt.records);
        attempt
    }

    async fn collect(&mut self, mut attempt: Attempt) -> Attempt {
        let (group, shards) = (attempt.transaction.id().clone(), attempt.transaction.shards());
        let (is_local, mut contributions) = (!self.machine.terms().has_records, Vec::new());
        for ((member, waiting), results) in std::mem::take(&mut self.waiting).into_iter().zip(attempt.results.drain(..))
        {
            let ((contribution, contributed), (tell, outcome)) = (oneshot::channel(), oneshot::channel());
            let membership =
                Membership { group: group.clone(), shards: shards.clone(), is_local, contribution, outcome };
            let _ = waiting.admitted.send(Admitted::InGroup(results, membership));
            contributions.push(contributed);
            self.joined.insert(member, tell);
        }
        attempt.records = by(attempt.ready_by, attempt.collect(contributions)).await;
        self.handle(if attempt.records.is_ok() { Event::Collected } else { Event::Failed(Members::new()) });
        attempt
    }

    /// The members hear the outcome while the transaction still tidies up.
    async fn end(&mut self, Attempt { transaction, deadline, mut records, .. }: Attempt) {
        let is_local = !self.machine.terms().has_records;
        let after_commit = records.as_mut().ok().filter(|_| is_local).map(std::mem::take);
        // Giving up on a local commit leaves it in doubt, so a local commit gets all of the members' time.
        let soon = Instant::now() + PREPARE_TIME;
        let deadline = deadline.filter(|deadline| is_local || *deadline < soon).unwrap_or(soon);
        let ((tell, ended), slot) = (oneshot::channel(), self.slot.take());
        let tell = |outcome: Result<Committed, Failure>| {
            // After a commit, the next group starts at once. After a failure, this one may need its slot again.
            let slot = slot.filter(|_| outcome.is_err());
            drop(tell.send((outcome, slot)));
        };
        let pass_on = async {
            let (outcome, slot) = ended.await.expect("a transaction tells its outcome");
            self.slot = slot;
            self.pass_on(outcome, after_commit).await;
        };
        tokio::join!(transaction.end_then(records, deadline, tell), pass_on);
    }

    /// Performs the effects that follow from a transaction's outcome, up to another attempt.
    async fn pass_on(&mut self, outcome: Result<Committed, Failure>, mut records: Option<log::Batch>) {
        let state =
            outcome.as_ref().map_or_else(|failure| failure.state.unwrap_or(State::RolledBack), |_| State::Committed);
        let outcome = outcome.map(|committed| committed.pending_shards).map_err(|failure| failure.error);
        self.handle(Event::Ended(state));
        if let (Some(slot), Err(error)) = (self.slot.take_if(|_| !self.effects.contains(&Effect::Run)), &outcome)
            && self.effects.contains(&Effect::BackOff)
        {
            slot.back_off(error);
        }
        while let Some(effect) = self.effects.pop_front_if(|effect| *effect != Effect::Run) {
            match effect {
                Effect::RecordMembers => {
                    let event = self.record(records.take().unwrap_or_default()).await;
                    self.handle(event);
                }
                Effect::Tell(members, verdict) => {
                    self.waiting.retain(|member, _| !members.contains(member));
                    for (_, tell) in self.joined.extract_if(.., |member, _| members.contains(member)) {
                        let _ = tell.send((verdict != Verdict::RunAlone).then(|| outcome.clone()));
                    }
                }
                Effect::BackOff => {}
                effect => unreachable!("group commit protocol: {effect:?} after the end"),
            }
        }
    }

    async fn record(&self, records: log::Batch) -> Event {
        let log = self.context.log.clone();
        let mut written = Box::pin(async move { log.write(Wait::Visible, |batch| *batch = records).await });
        tokio::select! {
            biased;
            () = &mut written => Event::Recorded,
            _ = self.context.log.given_up() => {
                self.context.tasks.track(written);
                Event::LogGivenUp
            }
        }
    }
}

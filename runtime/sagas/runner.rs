//! Carries out the effects of [`protocol::saga`](crate::protocol::saga) for one saga, for as long as
//! it has something to do. A saga that only waits is unloaded, and is a timer and no more.

use super::attempt::Job;
use super::control::Command;
use super::references::Document;
use super::schedule::Turn;
use super::versions::Pinned;
use super::{Sagas, now};
use crate::envelope::{Origin, Trace};
use crate::error::{Code, Error, Result};
use crate::ids::SagaId;
use crate::log::{ActionRecord, SagaError, StepRecord, StoredSaga, Wait};
use crate::protocol::Millis;
use crate::protocol::saga::{Abort, Action, Direction, Effect, Outcome, Saga, SagaState, StepState};
use crate::telemetry::{self, METRICS};
use chrono::Utc;
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tracing::Instrument;

/// A shorter wait is not worth unloading for.
const LINGER: Millis = 50;
/// How long to wait before another try, after the log could not be read.
const RELOAD: Millis = 1000;
const KEPT_ACTIONS: usize = 50;

type Ended = (usize, Direction, StepRecord, Outcome);

struct Runner<'a> {
    sagas: &'a Arc<Sagas>,
    stored: StoredSaga,
    machine: Saga,
    attempts: FuturesUnordered<BoxFuture<'static, Ended>>,
}

/// Runs one saga. Without a `turn`, it only carries out commands, and leaves any attempts to the scheduler.
pub async fn run(
    sagas: Arc<Sagas>,
    id: SagaId,
    stored: Option<StoredSaga>,
    mut commands: mpsc::Receiver<Command>,
    turn: Option<Turn>,
) {
    let stored = match stored {
        Some(stored) => Ok(stored),
        None => sagas.coordinator.log.saga(&id).await,
    };
    let stored = match stored {
        Ok(stored) => stored,
        Err(error) => {
            let retry = (error.code != Code::NotFound).then(|| now() + RELOAD);
            retry.inspect(|_| tracing::error!("cannot load the saga: {error}"));
            while !sagas.schedule.leave(&id, &commands, retry) {
                commands.recv().await.map(|command| command.answer.send(Err(error.clone())));
            }
            return;
        }
    };
    let machine =
        Saga::new(stored.record.progress, stored.steps.iter().map(|step| step.progress).collect(), sagas.backoff());
    let mut runner = Runner { sagas: &sagas, stored, machine, attempts: FuturesUnordered::new() };
    loop {
        let may_start = turn.is_some() && !sagas.stopping.is_cancelled();
        if may_start {
            let effects = runner.machine.advance(now());
            runner.perform(effects).await;
        }
        sagas.schedule.show_running(&id, runner.machine.running());
        // Only `advance` can tell that a saga from the log has nothing left to do.
        let is_active = matches!(runner.machine.head.state, SagaState::Running | SagaState::Compensating);
        let wake = if may_start { runner.machine.wake_at() } else { is_active.then(now) };
        let nap = wake.filter(|_| may_start).map(|wake| wake - now());
        if runner.attempts.is_empty()
            && nap.is_none_or(|nap| nap > LINGER)
            && sagas.schedule.leave(&id, &commands, wake)
        {
            return;
        }
        tokio::select! {
            biased;
            Some((index, direction, step, outcome)) = runner.attempts.next() => {
                runner.stored.steps[index] = step;
                let effects = runner.machine.ended(now(), index, direction, outcome);
                runner.perform(effects).await;
            }
            Some(command) = commands.recv() => {
                let done = runner.obey(&command).await;
                let _ = command.answer.send(done);
            }
            () = tokio::time::sleep(Duration::from_millis(nap.unwrap_or(0).max(0) as u64)), if nap.is_some() => {}
        }
    }
}

impl Runner<'_> {
    async fn perform(&mut self, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Save(step) => self.save(step).await,
                Effect::Attempt(index, direction) => self.attempt(index, direction),
            }
        }
    }

    fn cause(&self, abort: Abort) -> SagaError {
        let last_error = |step: &StepRecord| Some((step.name.clone(), step.attempts.last()?.error.clone()?));
        let (step, error) = match abort {
            Abort::Step(index) => last_error(&self.stored.steps[index]).unzip(),
            Abort::Cancelled => (None, Some(Code::Cancelled.error("an operator cancelled the saga"))),
            Abort::Timeout => {
                let (step, last) = self.stored.steps.iter().find_map(last_error).unzip();
                let last = last.map(|last| format!("; the last error was: {last}")).unwrap_or_default();
                (step, Some(Code::Timeout.error(format!("the saga ran into its timeout{last}"))))
            }
        };
        // If the saga is sent again with its idempotency key, it gives this same answer.
        SagaError {
            error: Error { retryable: false, ..error.unwrap_or_else(|| Code::Internal.error("a step failed")) },
            step,
        }
    }

    async fn save(&mut self, index: Option<usize>) {
        let (before, head) = (self.stored.record.progress.state, self.machine.head);
        let error = self.stored.record.error.clone().or_else(|| head.abort.map(|abort| self.cause(abort)));
        let StoredSaga { record, steps, .. } = &mut self.stored;
        (record.progress, record.error, record.finished_at) = (head, error, head.state.is_final().then(Utc::now));
        index.inspect(|index| steps[*index].progress = self.machine.steps[*index]);
        let stuck = steps.iter().zip(&self.machine.steps).find(|(_, progress)| progress.state == StepState::Stuck);
        record.stuck = stuck.and_then(|(step, _)| {
            Some(SagaError { error: step.attempts.last()?.error.clone()?, step: Some(step.name.clone()) })
        });
        let save = |batch: &mut crate::log::Batch| {
            batch.saga_head(record);
            index.inspect(|index| batch.saga_step(&record.id, *index, &steps[*index]));
        };
        self.sagas.coordinator.log.write(Wait::Durable, save).await;
        let cause = record.stuck.as_ref().or(record.error.as_ref());
        let (code, step) =
            (cause.map(|cause| cause.error.code.to_string()), cause.and_then(|cause| cause.step.as_deref()));
        match head.state {
            state if state == before => return,
            SagaState::Stuck => tracing::error!(code, step, "the saga is stuck, and needs an operator"),
            state => tracing::info!(?state, code, "saga"),
        }
        self.sagas.note_state(&record.id, head.state);
        METRICS.sagas.with_label_values(&[format!("{:?}", head.state).to_lowercase()]).inc();
        if head.state.is_final() {
            self.sagas.versions.release(&record.versions);
        }
        if head.state.is_final() || head.state == SagaState::Stuck {
            self.sagas.waiters.tell(&self.stored);
        }
    }

    fn attempt(&mut self, index: usize, direction: Direction) {
        let StoredSaga { record, input, steps } = &self.stored;
        let step = StepRecord { progress: self.machine.steps[index], ..steps[index].clone() };
        let is_known = |other: &&StepRecord| other.progress.stage < step.progress.stage || other.name == step.name;
        let left = if direction == Direction::Commit { record.progress.deadline - now() } else { Millis::MAX };
        let job = Job {
            id: record.id.clone(),
            origin: record.origin.clone().unwrap_or_else(|| Origin::root(&record.id, None)),
            index,
            direction,
            version: self.sagas.versions.get(&step.operation, &record.versions),
            input: Document::new(input.to_json()),
            outputs: steps
                .iter()
                .filter(is_known)
                .filter_map(|other| Some((other.name.clone(), Document::new(other.output.clone()?))))
                .collect(),
            stages: steps.iter().map(|step| step.progress.stage).collect(),
            limit: Duration::from_millis(step.timeout_ms.min(left.max(1) as u64)),
            group_commit_size: self.sagas.settings.get().config.group_commit_size,
            step,
        };
        let coordinator = self.sagas.coordinator.clone();
        let span = tracing::info_span!("step", name = job.step.name);
        let span = telemetry::join(span, job.origin.trace.as_ref().map(Trace::as_str));
        telemetry::label(&span, "saga", &job.id);
        let task = self.sagas.coordinator.tasks.track(async move { job.run(&coordinator).await }.instrument(span));
        // Nobody knows what a panicked attempt has logged, so the next start must read it.
        let ended = task.map(move |ended| match ended {
            Ok((step, outcome)) => (index, direction, step, outcome),
            Err(error) if error.is_panic() => std::process::abort(),
            Err(error) => std::panic::resume_unwind(Box::new(error)),
        });
        self.attempts.push(ended.boxed());
    }

    async fn obey(&mut self, Command { name, request, .. }: &Command) -> Result<()> {
        let step = request.step.as_ref().and_then(|name| self.stored.steps.iter().position(|step| step.name == *name));
        let action = name.to_action(step)?;
        let newer = match request.upgrade {
            true => Some(self.sagas.versions.current(&self.stored.steps).await?),
            false => None,
        };
        let state = self.machine.head.state;
        // An upgrade is also the way to mend a compensation that is stuck.
        let action = if action == Action::Resume && state == SagaState::Stuck { Action::Retry } else { action };
        let effects = self
            .machine
            .act(now(), action)
            .map_err(|reason| Code::WrongState.error(format!("cannot {name} the saga: {reason}")))?;

        let record = &mut self.stored.record;
        let older = newer.map(|Pinned { ids, versions }| {
            self.sagas.versions.hold(&ids, versions);
            std::mem::replace(&mut record.versions, ids)
        });
        record.actions.drain(..record.actions.len().saturating_sub(KEPT_ACTIONS - 1));
        let (step, reason) = (request.step.clone(), request.reason.clone());
        record.actions.push(ActionRecord { action: name.to_string(), at: Utc::now(), step, reason });
        tracing::info!(action = %name, step = request.step, reason = request.reason, "an operator acts on the saga");
        self.perform(effects).await;
        older.inspect(|older| self.sagas.versions.release(older));
        Ok(())
    }
}

//! One attempt at one step, in one direction. [`protocol::saga`](crate::protocol::saga) says what it must log, and when.

use super::built_in::may_publish;
use super::definition::{check_jump, check_size};
use super::references::{self, Document, Path, Source};
use crate::envelope::Origin;
use crate::error::{Code, Result};
use crate::failpoint::{self, Point};
use crate::ids::SagaId;
use crate::log::{Attempt, Batch, Condition, StepRecord, Wait};
use crate::plugins::{Done, Next, StepCall, Undo, Version};
use crate::protocol::saga::{Direction, END, Outcome};
use crate::transactions::{Coordinator, Line, MIN_TIME_TO_SHARE, PREPARE_TIME, PluginCall, Settings, Transaction};
use crate::value::{Param, exact_number};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::Utc;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

const KEPT_ATTEMPTS: usize = 20;

pub struct Job {
    pub id: SagaId,
    pub origin: Origin,
    pub index: usize,
    pub direction: Direction,
    pub step: StepRecord,
    pub version: Arc<Version>,
    pub input: Document,
    /// The outputs of the earlier stages' steps, and of this step if it has committed.
    pub outputs: BTreeMap<String, Document>,
    pub stages: Vec<u32>,
    pub limit: Duration,
    /// The most steps that may share a commit.
    pub group_commit_size: usize,
}

impl Job {
    fn find(&self, path: &Path) -> Option<String> {
        match path.source {
            Source::SagaId => Some(Param::text(&self.id).to_json()),
            Source::Input => self.input.find(path),
            // A step's own output is there only for its compensation.
            Source::Step(name) if name == self.step.name && self.direction == Direction::Commit => Some("null".into()),
            Source::Step(name) => self.outputs.get(name)?.find(path),
        }
    }

    fn holds(&self, Condition { path, equals, not }: &Condition) -> Result<bool> {
        let found = self.find(&Path::parse(path)?).map_or(Param::Null, |json| Param::of_json(&json));
        let holds = match (equals, &found) {
            (Some(Param::Number(wanted)), Param::Number(found)) => {
                wanted == found || exact_number(wanted).is_some_and(|wanted| Some(wanted) == exact_number(found))
            }
            (Some(wanted), _) => *wanted == found,
            (None, _) => !matches!(found, Param::Null | Param::Bool(false)),
        };
        Ok(holds != *not)
    }

    fn number(&self) -> u32 {
        // A step that owes a compensation before it has committed has had an attempt, even if a crash left no record of
        // it.
        let first = 1 + u32::from(self.direction == Direction::Commit && self.step.progress.owes);
        self.step.attempts.last().filter(|last| last.direction == self.direction).map_or(first, |last| last.number + 1)
    }

    /// Checks that a step's compensation will find what it refers to in the step's output.
    fn check_own_references(&self, output: &Arc<str>) -> Result<()> {
        let output = Document::new(output.clone());
        let lookup = |path: &Path| match path.source {
            Source::Step(name) if name == self.step.name => Ok(output.find(path)),
            _ => Ok(Some("null".into())),
        };
        references::fill(&self.step.input, &lookup).map(drop)
    }

    fn call(&self) -> Result<StepCall> {
        let outputs = self.outputs.iter().map(|(name, output)| format!("\"{name}\":{}", output.json));
        Ok(StepCall {
            saga_id: self.id.to_string(),
            name: self.step.name.clone(),
            key: format!("{}-{}", self.id.serial(), self.index + 1),
            attempt: self.number(),
            input: references::fill(&self.step.input, &|path| Ok(self.find(path)))?,
            saga_input: self.input.json.to_string(),
            outputs: format!("{{{}}}", Vec::from_iter(outputs).join(",")),
        })
    }

    /// The step as it will be if its transaction commits.
    fn committed(&self, Done { output, undo, next }: Done) -> Result<StepRecord> {
        let step = &self.step;
        check_size("its output", output.len())?;
        let output: Param =
            serde_json::from_str(if output.is_empty() { "null" } else { &output }).map_err(|error| {
                Code::PluginFailed.error(format!("operation `{}`: its output is not JSON: {error}", step.operation))
            })?;
        let data = match undo {
            Undo::Data(data) if step.compensate => check_size("its rollback data", data.len()).map(|()| Some(data))?,
            _ => None,
        };
        let next = match next {
            Next::Planned => None,
            Next::End => Some(END),
            Next::Stage(stage) => Some(check_jump(step.progress.stage, stage, self.stages.iter().copied())?),
        };
        Ok(StepRecord {
            progress: step.progress.committed(data.is_some(), next),
            output: Some(output.to_json().into()),
            rollback_data: data.map(|data| BASE64_STANDARD.encode(data).into()),
            ..step.clone()
        })
    }

    async fn invoke(&self, line: Arc<Line>, limit: Duration) -> Result<StepRecord> {
        let (version, call) = (self.version.clone(), self.call()?);
        if self.direction == Direction::Commit {
            let step = self.committed(version.commit(call, line.clone(), limit).await?)?;
            // The references are checked now, while a failure still undoes everything.
            if let Some(output) = step.output.as_ref().filter(|_| step.progress.owes && !line.is_unsure()) {
                self.check_own_references(output)?;
            }
            return Ok(step);
        }
        let data = self.step.rollback_data.as_deref().map(|data| BASE64_STANDARD.decode(data)).transpose();
        version.rollback(call, data.map_err(|error| Code::Internal.error(error))?, line, limit).await?;
        Ok(StepRecord { progress: self.step.progress.rolled_back(), ..self.step.clone() })
    }

    async fn log_that_it_owes(&self, coordinator: &Coordinator) {
        if self.step.compensate && !self.step.progress.owes {
            let step = StepRecord { progress: self.step.progress.about_to_send(), ..self.step.clone() };
            coordinator.log.write(Wait::Durable, |batch| batch.saga_step(&self.id, self.index, &step)).await;
        }
    }

    /// Runs the attempt, and gives the step with the attempt recorded. This must not be cancelled.
    pub async fn run(self, coordinator: &Arc<Coordinator>) -> (StepRecord, Outcome) {
        let condition = self.step.when.as_ref().filter(|_| self.direction == Direction::Commit);
        if condition.is_some_and(|when| self.holds(when) == Ok(false)) {
            return (self.step, Outcome::Skipped);
        }
        failpoint::reach(if self.direction == Direction::Commit {
            Point::BeforeStep
        } else {
            Point::BeforeCompensation
        })
        .await;
        let (start, started_at) = (Instant::now(), Utc::now());
        let noted = |mut step: StepRecord, error| {
            let duration_ms = start.elapsed().as_micros() as f64 / 1e3;
            step.attempts.drain(..step.attempts.len().saturating_sub(KEPT_ATTEMPTS - 1));
            step.attempts.push(Attempt {
                direction: self.direction,
                number: self.number(),
                started_at,
                duration_ms,
                error,
            });
            step
        };
        // Only the built-in `sql` operation is known to be quick, and safe to call again after a rollback.
        let can_share = self.step.operation == "sql"
            && !may_publish(&self.step)
            && self.version.time_within(self.limit) >= MIN_TIME_TO_SHARE;
        let (mut group_commit_size, mut limit) = (if can_share { self.group_commit_size } else { 1 }, self.limit);
        let (result, line) = loop {
            let (origin, group_size) = (Some(self.origin.clone()), group_commit_size);
            let settings = Settings { origin, group_size, ..Settings::own_work(&self.step.name) };
            let mut transaction = Transaction::begin(&coordinator.context, settings);
            let call = |line| self.invoke(line, limit);
            let (result, line) =
                PluginCall::new(&mut transaction).run(&self.version, call, self.log_that_it_owes(coordinator)).await;
            let result = result.map(|step| noted(step, None));

            failpoint::reach(Point::AfterStepCall).await;
            let changes = result.as_ref().map_err(Clone::clone).map(|step| {
                let mut batch = Batch::default();
                batch.saga_step(&self.id, self.index, step);
                batch
            });
            let ended = match (transaction.is_in_group(), changes) {
                (false, changes) => {
                    Some(transaction.end(changes, (start + self.limit).max(Instant::now() + PREPARE_TIME)).await)
                }
                (true, Ok(changes)) => transaction.commit_in_group(changes).await,
                // The error may come from another member's rows, which will now never commit.
                (true, Err(_)) => None,
            };
            match ended {
                Some(ended) => break (ended.map_err(|failure| failure.error).and(result), line),
                None => (group_commit_size, limit) = (1, self.limit.saturating_sub(start.elapsed())),
            }
        };
        match result {
            Ok(step) => {
                failpoint::reach(if self.direction == Direction::Commit {
                    Point::AfterStep
                } else {
                    Point::AfterCompensation
                })
                .await;
                let logged = Outcome::Logged(step.progress);
                (step, logged)
            }
            Err(error) => {
                let unsure = self.step.compensate && line.is_unsure();
                let failed = Outcome::Failed { retryable: error.retryable, unsure, jitter: rand::random() };
                (noted(self.step.clone(), Some(error)), failed)
            }
        }
    }
}

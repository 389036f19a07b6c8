//! One attempt at one step, in one direction. [`protocol::saga`](crate::protocol::saga) says what it must log, and when.

use super::built_in::check_statement;
use super::definition::{check_jump, check_size, invalid};
use super::references::{self, Document, Path, Source};
use crate::error::{Code, Error, Result};
use crate::failpoint::{self, Point};
use crate::ids::SagaId;
use crate::log::{Attempt, Batch, Condition, StepRecord, Wait};
use crate::plugins::{Done, Next, Services, Statement, StepCall, Undo, Version};
use crate::protocol::saga::{Direction, END, Outcome};
use crate::transactions::{Coordinator, Ended, MIN_TIME_TO_SHARE, Operation, Stepwise};
use crate::value::{Param, exact_number};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::Utc;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

const KEPT_ATTEMPTS: usize = 20;
/// A call that ended just in time still gets to prepare.
const PREPARE_TIME: Duration = Duration::from_secs(5);

pub struct Job {
    pub id: SagaId,
    pub index: usize,
    pub direction: Direction,
    pub step: StepRecord,
    pub version: Arc<Version>,
    pub input: Document,
    /// Of the earlier stages' steps, and of this one if it has committed.
    pub outputs: BTreeMap<String, Document>,
    pub stages: Vec<u32>,
    pub limit: Duration,
    /// The most steps that may share a commit.
    pub group_size: usize,
}

enum Need {
    Sql(Vec<Statement>, oneshot::Sender<Result<Vec<String>>>),
    Send(oneshot::Sender<Result<()>>),
}

/// The plugin's end of the line. The transaction stays with the attempt, which must end it whatever the plugin does.
struct Line {
    needs: mpsc::Sender<Need>,
    /// The requests that may have had an effect.
    unsure: AtomicUsize,
}

impl Line {
    async fn ask<T>(&self, need: impl FnOnce(oneshot::Sender<Result<T>>) -> Need) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self.needs.send(need(answer)).await;
        answered.await.map_err(|_| Code::Cancelled.error("the attempt has ended"))?
    }
}

#[async_trait::async_trait]
impl Services for Line {
    async fn execute(&self, statements: Vec<Statement>) -> Result<Vec<String>> {
        self.ask(|answer| Need::Sql(statements, answer)).await
    }

    async fn about_to_send(&self) -> Result<()> {
        self.ask(Need::Send).await
    }

    fn was_refused(&self) {
        self.unsure.fetch_sub(1, Ordering::SeqCst);
    }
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
        let found =
            self.find(&Path::parse(path)?).and_then(|json| serde_json::from_str(&json).ok()).unwrap_or(Param::Null);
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
        // A step that owes before it has committed has had an attempt, even if a crash left no record of it.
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
            // While failing still undoes everything.
            if let Some(output) =
                step.output.as_ref().filter(|_| step.progress.owes && line.unsure.load(Ordering::SeqCst) == 0)
            {
                self.check_own_references(output)?;
            }
            return Ok(step);
        }
        let data = self.step.rollback_data.as_deref().map(|data| BASE64_STANDARD.decode(data)).transpose();
        version.rollback(call, data.map_err(|error| Code::Internal.error(error))?, line, limit).await?;
        Ok(StepRecord { progress: self.step.progress.rolled_back(), ..self.step.clone() })
    }

    async fn execute(
        &self,
        coordinator: &Coordinator,
        transaction: &mut Stepwise<'_>,
        statements: Vec<Statement>,
    ) -> Result<Vec<String>> {
        let mut operations = Vec::new();
        for Statement { sql, params, expect_rows, shard } in statements {
            let checked = check_statement(&coordinator.router, &self.version, &sql).await.and_then(|_| {
                serde_json::from_str(&params).map_err(|error| invalid(format!("`params` is not a JSON array: {error}")))
            });
            operations.push(Operation {
                sql: Some(sql),
                params: checked.map_err(|error| transaction.fail(error))?,
                shard,
                expect_rows,
                ..Operation::default()
            });
        }
        let outcomes = transaction.execute(&operations).await?;
        outcomes
            .iter()
            .map(|outcome| serde_json::to_string(outcome).map_err(|error| Code::Internal.error(error)))
            .collect()
    }

    async fn serve(
        &self,
        coordinator: &Coordinator,
        transaction: &mut Stepwise<'_>,
        line: &Line,
        mut needs: mpsc::Receiver<Need>,
    ) {
        let mut is_logged = self.step.progress.owes || !self.step.compensate;
        while let Some(need) = needs.recv().await {
            match need {
                Need::Sql(statements, answer) => {
                    drop(answer.send(self.execute(coordinator, transaction, statements).await))
                }
                Need::Send(answer) => {
                    if !std::mem::replace(&mut is_logged, true) {
                        let step = StepRecord { progress: self.step.progress.about_to_send(), ..self.step.clone() };
                        coordinator
                            .log
                            .write(Wait::Durable, |batch| batch.saga_step(&self.id, self.index, &step))
                            .await;
                    }
                    line.unsure.fetch_add(1, Ordering::SeqCst);
                    let _ = answer.send(Ok(()));
                }
            }
        }
    }

    /// Gives the step with this attempt noted. It must not be cancelled.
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
        // Only of the built-in `sql` do we know that it is quick, and can be called again without any trace.
        let can_share = self.step.operation == "sql" && self.version.time_within(self.limit) >= MIN_TIME_TO_SHARE;
        let (mut group_size, mut limit) = (if can_share { self.group_size } else { 1 }, self.limit);
        let (result, line) = loop {
            let (sender, needs) = mpsc::channel(1);
            let line = Arc::new(Line { needs: sender, unsure: 0.into() });
            let mut transaction = coordinator.stepwise(&self.step.name, group_size);
            let result = tokio::select! {
                biased;
                result = self.invoke(line.clone(), limit) => result,
                () = self.serve(coordinator, &mut transaction, &line, needs) => Err(Code::Internal.error("the plugin's line closed")),
            };
            // The caller should see a statement's own error, where the plugin has only passed it on.
            let of_sql = transaction.failure().cloned();
            let original = |error: Error| of_sql.filter(|sql| error.message.ends_with(&sql.message)).unwrap_or(error);
            let result = result.map(|step| noted(step, None)).map_err(original);

            failpoint::reach(Point::AfterStepCall).await;
            let changes = result.as_ref().map_err(Clone::clone).map(|step| {
                let mut batch = Batch::default();
                batch.saga_step(&self.id, self.index, step);
                batch
            });
            match transaction.end(changes, (start + self.limit).max(Instant::now() + PREPARE_TIME)).await {
                Ok(Ended::Unseated) => (group_size, limit) = (1, self.limit.saturating_sub(start.elapsed())),
                ended => break (ended.and(result), line),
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
                let unsure = self.step.compensate && line.unsure.load(Ordering::SeqCst) > 0;
                let failed = Outcome::Failed { retryable: error.retryable, unsure, jitter: rand::random() };
                (noted(self.step.clone(), Some(error)), failed)
            }
        }
    }
}

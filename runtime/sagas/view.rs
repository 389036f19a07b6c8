//! A saga as the API shows it.

use crate::error::Error;
use crate::ids::SagaId;
use crate::log::{ActionRecord, Attempt, SagaError, SagaRecord, StepRecord, StoredSaga};
use crate::protocol::saga::{SagaState, StepState, current_stage};
use crate::value::Param;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Saga")]
pub struct View {
    pub id: SagaId,
    #[serde(rename = "type")]
    kind: String,
    pub state: SagaState,
    started_at: DateTime<Utc>,
    #[serde(skip_serializing_if = "Option::is_none")]
    finished_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    steps: Vec<StepView>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<SagaError>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stuck: Option<SagaError>,
    #[serde(flatten)]
    detail: Option<Detail>,
}

/// The details of a saga that only operators see.
#[derive(Serialize, JsonSchema)]
struct Detail {
    input: Param,
    deadline: Option<DateTime<Utc>>,
    versions: super::versions::Ids,
    actions: Vec<ActionRecord>,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "ShownStepState")]
enum Shown {
    Stored(StepState),
    Passing(&'static str),
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Step")]
struct StepView {
    name: String,
    operation: String,
    stage: u32,
    state: Shown,
    #[serde(skip_serializing_if = "Option::is_none")]
    output: Option<Box<RawValue>>,
    /// The error of the step's last attempt.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_at: Option<DateTime<Utc>>,
    #[serde(flatten)]
    detail: Option<StepDetail>,
}

#[derive(Serialize, JsonSchema)]
struct StepDetail {
    input: Param,
    attempts: Vec<Attempt>,
    rollback_data: Option<Arc<str>>,
}

impl View {
    /// Removes the data, and leaves the steps' names, states and times.
    pub fn hide_data(&mut self) {
        self.error.iter_mut().chain(&mut self.stuck).for_each(|cause| cause.error.hide_data());
        self.detail.iter_mut().for_each(|detail| detail.input = Param::Null);
        for step in &mut self.steps {
            step.output = None;
            step.error.iter_mut().for_each(Error::hide_data);
            if let Some(StepDetail { input, attempts, rollback_data }) = &mut step.detail {
                (*input, *rollback_data) = (Param::Null, None);
                attempts.iter_mut().flat_map(|attempt| &mut attempt.error).for_each(Error::hide_data);
            }
        }
    }

    /// Shows a saga without its steps.
    pub fn summary(record: &SagaRecord) -> Self {
        let SagaRecord { id, kind, progress, started_at, finished_at, error, stuck, .. } = record.clone();
        Self { id, kind, state: progress.state, started_at, finished_at, steps: Vec::new(), error, stuck, detail: None }
    }

    pub fn new(StoredSaga { record, input, steps }: &StoredSaga, running: &BTreeSet<usize>, in_detail: bool) -> Self {
        let head = record.progress;
        let stage = current_stage(&Vec::from_iter(steps.iter().map(|step| step.progress)));
        let show = |(index, step): (usize, &StepRecord)| {
            let progress = step.progress;
            let is_undoing = head.abort.is_some() && progress.owes && progress.state != StepState::Stuck;
            let is_due = head.abort.is_none() && progress.state == StepState::Pending && Some(progress.stage) == stage;
            let tries = if is_undoing { Some(progress.rollback) } else { is_due.then_some(progress.commit) };
            let state = match progress.state {
                _ if is_undoing => Shown::Passing("compensating"),
                StepState::Pending if running.contains(&index) => Shown::Passing("running"),
                StepState::Pending if head.abort.is_some() && !step.attempts.is_empty() => {
                    Shown::Stored(StepState::Failed)
                }
                StepState::Pending if head.abort.is_some() || stage.is_none_or(|stage| progress.stage < stage) => {
                    Shown::Stored(StepState::Skipped)
                }
                state => Shown::Stored(state),
            };
            let StepRecord { name, operation, input, attempts, output, rollback_data, .. } = step.clone();
            StepView {
                name,
                operation,
                stage: progress.stage,
                state,
                output: output.and_then(|output| RawValue::from_string(output.to_string()).ok()),
                error: attempts.last().and_then(|last| last.error.clone()),
                retry_at: tries
                    .filter(|tries| tries.failures > 0 && !running.contains(&index))
                    .and_then(|tries| DateTime::from_timestamp_millis(tries.retry_at)),
                detail: in_detail.then_some(StepDetail { input, attempts, rollback_data }),
            }
        };
        let detail = in_detail.then(|| Detail {
            input: input.clone(),
            deadline: DateTime::from_timestamp_millis(head.deadline),
            versions: record.versions.clone(),
            actions: record.actions.clone(),
        });
        Self { steps: steps.iter().enumerate().map(show).collect(), detail, ..Self::summary(record) }
    }
}

//! A saga as a request or the config gives it, and all that can be checked before a step runs.

use super::references::{self, Document, Path, Source};
use crate::config;
use crate::envelope::Trace;
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::{Digest, is_label};
use crate::log::{Condition, StepRecord};
use crate::protocol::saga::{END, Step};
use crate::transactions::time_limit;
use crate::value::Param;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::time::Duration;

const MAX_STEPS: usize = 100;
const MAX_STAGE: u32 = 1_000_000;
/// The size limit for the saga's input, and for each step's input, output and rollback data.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
const DEFAULT_WAIT: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_mins(10);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `type`")]
#[schemars(rename = "SagaRequest")]
pub struct Request {
    #[serde(rename = "type")]
    pub kind: String,
    pub input: Option<Param>,
    pub steps: Option<Vec<Definition>>,
    wait: Option<Param>,
    pub timeout_ms: Option<u64>,
    /// The caller's trace, which the saga's events inherit.
    #[serde(skip)]
    pub trace: Option<Trace>,
}

/// Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `operation`")]
#[schemars(rename = "StepRequest")]
pub struct Definition {
    name: Option<String>,
    operation: String,
    input: Option<Param>,
    stage: Option<u32>,
    rollback_priority: Option<i32>,
    when: Option<Condition>,
    /// A later stage, or "end".
    next_stage: Option<Param>,
    compensate: Option<bool>,
    timeout_ms: Option<u64>,
    max_attempts: Option<std::num::NonZeroU32>,
}

pub fn invalid(problem: impl std::fmt::Display) -> Error {
    Code::InvalidSaga.error(problem)
}

/// Reads JSON that has already passed as such, and names the field that is wrong.
pub fn read<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(|error| {
        // The position is in JSON that the user may never have written.
        invalid(crate::error::shorten(error.to_string().split(" at line ").next().unwrap_or_default(), 400))
    })
}

pub fn check_size(what: &str, bytes: usize) -> Result<()> {
    let too_large = || Code::LimitExceeded.error(format!("{what} has {bytes} bytes, and may have {MAX_VALUE_BYTES}"));
    if bytes > MAX_VALUE_BYTES { Err(too_large()) } else { Ok(()) }
}

impl Request {
    pub(super) fn of_type(kind: &str, input: Param) -> Self {
        Self { kind: kind.into(), input: Some(input), steps: None, wait: None, timeout_ms: None, trace: None }
    }

    pub fn wait(&self) -> Result<Duration> {
        let wait = match &self.wait {
            None | Some(Param::Bool(true)) => Some(DEFAULT_WAIT),
            Some(Param::Bool(false)) => Some(Duration::ZERO),
            Some(Param::Number(millis)) => millis.parse().ok().map(Duration::from_millis),
            Some(_) => None,
        };
        let expected = || {
            Code::InvalidRequest.error(format!("`wait` is true, false, or up to {} milliseconds", MAX_WAIT.as_millis()))
        };
        wait.filter(|wait| *wait <= MAX_WAIT).ok_or_else(expected)
    }

    /// The fingerprint ignores the body's layout and the times, which a resend may well change.
    pub fn fingerprint(&self) -> Result<Digest> {
        serde_json::to_vec(&(&self.kind, &self.input, &self.steps))
            .map(Digest::of)
            .map_err(|error| Code::Internal.error(error))
    }
}

/// Checks a stage that a step of `stage` wants to go on with.
pub fn check_jump(stage: u32, target: u32, mut stages: impl Iterator<Item = u32>) -> Result<u32> {
    let is_later = target == END || (target > stage && stages.any(|other| other == target));
    if is_later { Ok(target) } else { Err(invalid(format!("there is no stage {target} after stage {stage}"))) }
}

impl Definition {
    fn to_record(&self, index: usize, previous_stage: Option<u32>, settings: &config::Sagas) -> Result<StepRecord> {
        let name = self.name.clone().unwrap_or_else(|| format!("step{}", index + 1));
        if !is_label(&name) {
            return Err(invalid(format!("the name `{}` is not 1 to 64 letters, digits, `_` or `-`", excerpt(&name))));
        }
        let stage = self.stage.unwrap_or(previous_stage.map_or(1, |stage| stage + 1));
        if stage > MAX_STAGE {
            return Err(invalid(format!("a stage is at most {MAX_STAGE}")));
        }
        let next = self.next_stage.as_ref().map(|next| match next {
            Param::Text(end) if &**end == "end" => Ok(END),
            other => other.to_json().parse().map_err(|_| invalid(r#"`next_stage` is a stage's number, or "end""#)),
        });
        let input = self.input.clone().unwrap_or(Param::Null);
        check_size("its input", input.to_json().len())?;
        Ok(StepRecord {
            name,
            operation: self.operation.clone(),
            input,
            when: self.when.clone(),
            compensate: self.compensate.unwrap_or(true),
            timeout_ms: time_limit(self.timeout_ms, settings.step_timeout)?.as_millis() as u64,
            progress: Step {
                stage,
                priority: self.rollback_priority.unwrap_or(0),
                max_attempts: self.max_attempts.map_or(settings.max_attempts as u32, Into::into),
                next: next.transpose()?,
                ..Step::default()
            },
            attempts: Vec::new(),
            output: None,
            rollback_data: None,
        })
    }
}

pub fn check_not_own(step: &StepRecord, path: &Path) -> Result<()> {
    match path.source {
        Source::Step(name) if name == step.name => Err(invalid("only its compensation can refer to its own output")),
        _ => Ok(()),
    }
}

/// Without an `input`, references to it are taken on trust.
fn check_links(step: &StepRecord, steps: &[StepRecord], input: Option<&Document>) -> Result<()> {
    let stage = step.progress.stage;
    step.progress.next.map(|next| check_jump(stage, next, steps.iter().map(|step| step.progress.stage))).transpose()?;
    let is_earlier = |name: &str| steps.iter().any(|other| other.name == name && other.progress.stage < stage);
    let lookup = |path: &Path| match path.source {
        Source::Step(name) if name != step.name && !is_earlier(name) => {
            Err(invalid(format!("no step of an earlier stage is called `{}`", excerpt(name))))
        }
        // A step with a condition may need a value only when that holds.
        Source::Input if step.when.is_none() => Ok(input.map_or(Some("null".into()), |input| input.find(path))),
        _ => Ok(Some("null".into())),
    };
    if let Some(when) = &step.when {
        let path = Path::parse(&when.path)?;
        check_not_own(step, &path).and_then(|()| lookup(&path))?;
    }
    references::fill(&step.input, &lookup).map(drop)
}

pub fn in_step(name: &str) -> impl Fn(Error) -> Error {
    move |error| error.context(format!("step `{name}`"))
}

pub fn to_records(
    definitions: &[Definition],
    input: Option<&Document>,
    settings: &config::Sagas,
) -> Result<Vec<StepRecord>> {
    if !(1..=MAX_STEPS).contains(&definitions.len()) {
        return Err(invalid(format!("a saga has 1 to {MAX_STEPS} steps")));
    }
    let mut steps = Vec::<StepRecord>::new();
    for (index, definition) in definitions.iter().enumerate() {
        let step = definition.to_record(index, steps.iter().map(|step| step.progress.stage).max(), settings);
        let step = step.map_err(|error| error.context(format!("step {}", index + 1)))?;
        if steps.iter().any(|other| other.name == step.name) {
            return Err(invalid(format!("two steps are called `{}`", step.name)));
        }
        steps.push(step);
    }
    steps.iter().try_for_each(|step| check_links(step, &steps, input).map_err(in_step(&step.name)))?;
    Ok(steps)
}
